"""What each protocol stores, and the coordinates of the dimensions after `trial`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from mppilab.control.protocols.schedule import recorded_steps, route_steps
from mppilab.study.description import RATES, Settings, Variable

CELL_DIMS = ("cell_x", "cell_y", "cell_z")

_COVARIANCE = "disturbance unit^2"


def _scalar(name: str, units: str, long_name: str, dtype: str = "float32") -> Variable:
    return Variable(name, dtype, (), units, long_name)


_OF_AN_EPISODE = (
    _scalar("outcome", "1", "how the episode ended", "int8"),
    _scalar("terminal_cost", "1", "terminal cost: -100 goal, +100 collision or diverged, 0 timeout"),
    _scalar("steps", "step", "length of the episode", "int32"),
    _scalar("path_length", "position unit", "path length over the cell coordinates"),
    _scalar("min_clearance", "position unit", "least clearance to an obstacle or wall"),
    _scalar("control_effort", "control unit^2", "mean squared control"),
    _scalar("control_smoothness", "control unit^2", "mean squared change of the control"),
    _scalar("effective_samples", "rollout", "mean effective sample size of the weights"),
    _scalar("saturation", "1", "share of controls at their limits"),
    _scalar("nonfinite_rollouts", "rollout", "rollouts dropped for a non-finite cost"),
    _scalar("covariance_error", _COVARIANCE, "mean error of the covariance in use"),
    _scalar("tracking_error", "state unit", "mean distance to the target state"),
    _scalar("mean_cost", "1", "mean of the system's cost along the path"),
)
_CURVES = (
    _scalar("estimator_error", _COVARIANCE, "estimator error, mean over cells"),
    _scalar("max_error", _COVARIANCE, "estimator error, maximum over cells"),
    _scalar("visited_error", _COVARIANCE, "estimator error in the visited cell"),
)
_REWARD = _scalar("reward", "1", "scenario reward")
_FINAL_ERROR = _scalar("final_error", _COVARIANCE, "final estimator error, mean over cells")
_DIVERGED = _scalar("diverged", "1", "1 if the trial turned non-finite", "int8")

DONE = _scalar("done", "1", "true once the trial's results are durable", "bool")
COMPUTED_BY = _scalar("computed_by", "1", "position in the store's list of platforms", "int16")

INNER_DIMS = {
    "step": ("step", "estimator updates so far"),
    "episode": ("1", "episode of the trial"),
    **{dim: ("1", f"cell along cell coordinate {i}") for i, dim in enumerate(CELL_DIMS)},
    "row": ("1", "row of the covariance"),
    "column": ("1", "column of the covariance"),
}

# No axis and no metric of the user's may take one of these: a variable, a dimension or a table's column.
RESERVED_NAMES = frozenset(
    {each.name for each in (*_OF_AN_EPISODE, *_CURVES, _REWARD, _FINAL_ERROR, _DIVERGED, DONE, COMPUTED_BY)}
    | {*INNER_DIMS, "trial", "estimate", "visits", "state"}
    | {"metric", "n", "low", "high", "method", "note", "p_value", "p_adjusted", "baseline", "trials_needed"}
    | {"censored_at", "quantity", "value", "verdict", "detail", "missing", "trial_crossover", "trials", "most_steps"}
    | {"goal_rate", "collision_rate", "timeout_rate", "diverged_rate", "time_to_goal", "crossover"}
)


def is_metric_name(name: str) -> bool:
    return name.isidentifier() and not name.startswith("_") and name not in RESERVED_NAMES


def variables_of(protocol: str, own_metrics: Mapping[str, str], cell_axes: int) -> tuple[Variable, ...]:
    """`own_metrics` gives the units of the systems' and the controllers' own metrics, by name."""
    episode = (*_OF_AN_EPISODE, *(_scalar(name, units, name) for name, units in own_metrics.items()))
    if protocol == "episode":
        return (*episode, _FINAL_ERROR)
    cells = CELL_DIMS[: max(cell_axes, 2)]
    curves, dim = (_CURVES, "step") if protocol == "calibration" else ((_REWARD, *_CURVES, *episode), "episode")
    return (
        *(replace(each, dims=(dim,)) for each in curves),
        _FINAL_ERROR,
        _DIVERGED,
        Variable("estimate", "float32", (*cells, "row", "column"), _COVARIANCE, "final estimated covariance"),
        Variable("visits", "int32", cells, "step", "steps spent in the cell"),
    )


def total_steps(settings: Settings) -> int:
    """The most steps that one trial takes."""
    if settings["protocol"] == "calibration":
        return route_steps(settings["route"], math.prod(settings["environment"]["grid"]))
    return settings["environment"]["max_steps"] * settings.get("learning", {}).get("episodes", 1)


def extent(settings: Settings, dim: str) -> int:
    """How many values of the dimension this point has."""
    if dim == "step":
        return -(-total_steps(settings) // settings["record"]["every"]) + 1
    if dim == "episode":
        return settings["learning"]["episodes"]
    if dim in CELL_DIMS:
        return (*settings["environment"]["grid"], 1, 1)[CELL_DIMS.index(dim)]
    return settings["system"]["disturbance_size"]


def coordinate(settings: Settings, dim: str) -> np.ndarray:
    if dim == "step":
        return recorded_steps(total_steps(settings), settings["record"]["every"])
    return np.arange(extent(settings, dim))


def joint_coordinate(points: Iterable[Settings], dim: str) -> np.ndarray:
    """The values that any of the points has."""
    if dim != "step":
        return np.arange(max(extent(settings, dim) for settings in points))
    schedules = {(total_steps(settings), settings["record"]["every"]) for settings in points}
    return np.unique(np.concatenate([recorded_steps(*schedule) for schedule in schedules]))


def trial_bytes(variables: Iterable[Variable], sizes: Mapping[str, int]) -> int:
    return sum(np.dtype(each.dtype).itemsize * math.prod(sizes[dim] for dim in each.dims) for each in variables)


def precision_metrics(variables: Iterable[Variable]) -> list[str]:
    scalars = [each.name for each in variables if not each.dims]
    rates = list(RATES) if "outcome" in scalars else []
    return rates + [name for name in scalars if name not in ("outcome", "diverged")]


def source_variable(metric: str) -> str:
    return "outcome" if metric in RATES else metric


def known_bounds(name: str, settings: Settings) -> tuple[float, float] | None:
    """For a mean whose rare values lie at a bound, as an episode's length does when it times out."""
    return (0, settings["environment"]["max_steps"]) if name == "steps" else None
