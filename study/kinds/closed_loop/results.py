"""What closed-loop trials store, and what those numbers mean as metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from mppilab.control.keys import FLAT_WARNING, JUMP_WARNING
from mppilab.study.description import TERMINAL_COST_RANGE, Variable
from mppilab.study.metrics.outcomes import flag_rate, rates
from mppilab.study.metrics.spec import ANY, SHARE, SIZE, MetricSpec
from mppilab.study.variables import COMMON_NAMES, scalar

CELL_DIMS = ("cell_x", "cell_y", "cell_z")

_COVARIANCE = "disturbance unit^2"


OF_AN_EPISODE = (
    scalar("outcome", "1", "how the episode ended", "int8"),
    scalar("terminal_cost", "1", "terminal cost: -100 goal, +100 collision or diverged, 0 timeout"),
    scalar("steps", "step", "length of the episode", "int32"),
    scalar("path_length", "position unit", "path length over the cell coordinates"),
    scalar("min_clearance", "position unit", "least clearance to an obstacle or wall"),
    scalar("control_effort", "control unit^2", "mean squared control"),
    scalar("control_smoothness", "control unit^2", "mean squared change of the control"),
    scalar("effective_samples", "rollout", "mean effective sample size of the weights"),
    scalar("saturation", "1", "share of controls at their limits"),
    scalar("nonfinite_rollouts", "rollout", "rollouts dropped for a non-finite cost"),
    scalar("covariance_error", _COVARIANCE, "mean error of the covariance in use"),
    scalar("tracking_error", "state unit", "mean distance to the target state"),
    scalar("mean_cost", "1", "mean of the system's cost along the path"),
)
CURVES = (
    scalar("estimator_error", _COVARIANCE, "estimator error, mean over cells"),
    scalar("max_error", _COVARIANCE, "estimator error, maximum over cells"),
    scalar("visited_error", _COVARIANCE, "estimator error in the visited cell"),
)
REWARD = scalar("reward", "1", "scenario reward")
FINAL_ERROR = scalar("final_error", _COVARIANCE, "final estimator error, mean over cells")
_DIVERGED = scalar("diverged", "1", "1 if the trial turned non-finite", "int8")

INNER_DIMS = {
    "step": ("step", "estimator updates so far"),
    "episode": ("1", "episode of the trial"),
    **{dim: ("1", f"cell along cell coordinate {i}") for i, dim in enumerate(CELL_DIMS)},
    "row": ("1", "row of the covariance"),
    "column": ("1", "column of the covariance"),
}

# Part of the format, since an axis with one of these names takes its whole key as its dimension.
RESERVED_NAMES = COMMON_NAMES | (
    {each.name for each in (*OF_AN_EPISODE, *CURVES, REWARD, FINAL_ERROR, _DIVERGED)}
    | {*INNER_DIMS, "visits", "state", "quantity", "value", "detail", "trial_crossover", "time_to_goal", "crossover"}
    | {"goal_rate", "collision_rate", "timeout_rate", "diverged_rate"}
)

# In the order of `Protocol.doubts`.
DOUBTS = (
    "x[{0}] jumps by about 2π in a step, so path lengths and the estimator's residuals count a whole turn. If it is "
    "an angle, give System angles=[{0}].",
    "x[{0}] is too large for float32 to follow its moves. Recentre the coordinates, so that it stays near zero.",
    "the disturbance vanished for part of some trials, because its default G, ∂dynamics/∂u, lost rank, as it does "
    "where a limit binds inside the dynamics. Give System a `disturbance` matrix.",
    "the default G, ∂dynamics/∂u, turned NaN in some trials, which then diverged. Give System a `disturbance` matrix.",
    JUMP_WARNING,
    FLAT_WARNING,
)


def is_metric_name(name: str) -> bool:
    return name.isidentifier() and not name.startswith("_") and name not in RESERVED_NAMES


def with_field(curves: tuple[Variable, ...], dim: str, cell_axes: int) -> tuple[Variable, ...]:
    """The variables of a trial that stores its estimated field: the curves along `dim`, and the field's final state."""
    cells = CELL_DIMS[: max(cell_axes, 2)]
    return (
        *(replace(each, dims=(dim,)) for each in curves),
        FINAL_ERROR,
        _DIVERGED,
        Variable("estimate", "float32", (*cells, "row", "column"), _COVARIANCE, "final estimated covariance"),
        Variable("visits", "int32", cells, "step", "steps spent in the cell"),
    )


# A stored number is by default a non-negative size, of which less is better. These are the exceptions.
_UNUSUAL: dict[str, dict[str, Any]] = {
    "terminal_cost": {
        "scale": "score",
        "bounds": TERMINAL_COST_RANGE,
        "follows_outcome": False,
        "counts_crashes": True,
        "counts_breakdowns": True,
    },
    "steps": {
        "better": None,
        "better_at_goal": "min",
        "grows": True,
        "rare_bounds": lambda settings: (0, settings.environment.max_steps),
    },
    "path_length": {"better": None, "grows": True},
    "min_clearance": {"better": "max", "bounds": ANY, "counts_crashes": True},
    "effective_samples": {"better": None},
    "saturation": {"better": None, "bounds": SHARE},
    "nonfinite_rollouts": {"grows": True},
    "mean_cost": {"bounds": ANY},
    "reward": {"better": "max", "bounds": ANY},
}
_OWN: dict[str, Any] = {"is_own": True, "better": None, "bounds": ANY, "grows": True}


def stored_metrics(variables: Sequence[Variable]) -> Iterator[MetricSpec]:
    """Each number that a trial or its episodes store, and the rates of their outcomes."""
    outcome = next((each for each in variables if each.name == "outcome"), None)
    for each in variables:
        if each.dims in ((), ("episode",)) and each.name not in ("outcome", "diverged"):
            usual = MetricSpec(each.name, (each.name,), units=each.units, bounds=SIZE, better="min")
            if outcome:
                usual = replace(usual, of_episodes=each.dims == outcome.dims, follows_outcome=True)
            metric = replace(usual, **(_UNUSUAL.get(each.name, {}) if each.name in RESERVED_NAMES else _OWN))
            # A mean over episodes has more than three values.
            yield replace(metric, scale="bounded") if metric.scale == "score" and each.dims else metric
    if outcome:
        yield from (each for each in rates(outcome) if not outcome.dims or each.name != "diverged_rate")
    if any(each.name == "diverged" for each in variables):
        yield flag_rate("diverged")
