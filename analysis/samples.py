"""One point's stored trials as samples: a number for each trial, or sums of curves."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mppilab.analysis.stats.curves import CurveSums, crossover_steps
from mppilab.study.description import OUTCOMES, RATES, TERMINAL_COST_RANGE, Point, Study
from mppilab.study.store.reader import Store
from mppilab.study.variables import RESERVED_NAMES, coordinate, total_steps

# The adaptive curve, and whether it meets the fixed controller's mean (0) or largest (1) error over cells.
CROSSOVERS = {
    "crossover": ("estimator_error", 1),
    "crossover_mean": ("estimator_error", 0),
    "crossover_max": ("max_error", 1),
}


_SHARE, _SIZE = (0.0, 1.0), (0.0, np.inf)
_BOUNDS = {"terminal_cost": TERMINAL_COST_RANGE, "saturation": _SHARE}
_SIGNED = ("min_clearance", "mean_cost", "reward")


class Sample(NamedTuple):
    trials: np.ndarray
    values: np.ndarray


class Quantity(NamedTuple):
    """A number that every trial has."""

    variables: tuple[str, ...]
    value: Callable[..., np.ndarray]  # of the PointData, then a chunk of each variable
    units: str
    kind: str = "real"  # or rate, bounded, score (three-valued), time (∞ if never)
    bounds: tuple[float, float] = (-np.inf, np.inf)


def _per_trial(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=1, dtype=float) if values.ndim > 1 else values


def _time_to_goal(failure: float, _: "PointData", outcome: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.where(outcome == OUTCOMES.index("goal"), steps, failure)


def quantities(study: Study) -> dict[str, Quantity]:
    """A variable that has a value for each episode gives its mean over the trial's episodes."""
    found: dict[str, Quantity] = {}
    in_episodes = study.protocol == "episode"
    for each in study.variables:
        if each.dims in ((), ("episode",)) and each.name not in ("outcome", "diverged"):
            kind = {"terminal_cost": "score" if in_episodes else "bounded"}.get(each.name, "real")
            is_signed = each.name in _SIGNED or each.name not in RESERVED_NAMES
            bounds = _BOUNDS.get(each.name, (-np.inf if is_signed else 0.0, np.inf))
            found[each.name] = Quantity((each.name,), lambda _, values: _per_trial(values), each.units, kind, bounds)
    if study.protocol != "calibration":
        for name, code in RATES.items():
            rate = functools.partial(lambda code, _, outcome: _per_trial(outcome == code), code)
            found[name] = Quantity(("outcome",), rate, "1", "rate" if in_episodes else "bounded", _SHARE)
    if in_episodes:
        for name, failure, kind in (("time_to_goal", np.inf, "time"), ("time_to_goal_if_reached", np.nan, "real")):
            time = functools.partial(_time_to_goal, failure)
            found[name] = Quantity(("outcome", "steps"), time, "step", kind, _SIZE)
    else:
        found["diverged_rate"] = Quantity(("diverged",), lambda _, diverged: diverged == 1, "1", "rate", _SHARE)
    if study.protocol == "learning":
        found["first_reward"] = Quantity(("reward",), lambda _, reward: reward[:, 0], "1")
        found["final_reward"] = Quantity(("reward",), lambda _, reward: reward[:, -1], "1")
    if study.protocol == "calibration":
        curve = ("estimator_error",)
        found["initial_error"] = Quantity(curve, lambda _, errors: errors[:, 0], found["final_error"].units)
        found["trial_crossover"] = Quantity(curve, PointData.crossovers, "step", "time", _SIZE)
        found["crossing_rate"] = Quantity(
            curve, lambda data, errors: np.isfinite(data.crossovers(errors)), "1", "rate", _SHARE
        )
    return found


class PointData:
    def __init__(self, store: Store, point: Point) -> None:
        self.store, self.point = store, point
        self._samples: dict[Quantity, Sample] = {}
        self._sums: dict[str, CurveSums] = {}

    @property
    def horizon(self) -> int:
        return total_steps(self.point.settings)

    @property
    def stride(self) -> int:
        """The steps that a stored time is resolved to."""
        return min(self.point.settings.get("record", {}).get("every", 1), self.horizon)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        return coordinate(self.point.settings, "step")

    @functools.cached_property
    def fixed_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed controller's mean and largest error over cells, at each recorded step."""
        from mppilab.study.trials.true_noise import truth_of  # it imports JAX

        settings = self.point.settings
        return truth_of(settings, self.store.study.files).mismatch(settings["controller"]["fixed_std"], self.steps)

    def crossovers(self, errors: np.ndarray) -> np.ndarray:
        return crossover_steps(errors, self.steps, self.fixed_errors[1])

    def sample(self, quantity: Quantity) -> Sample:
        if quantity not in self._samples:
            trials, values = [np.zeros(0, int)], [np.zeros(0)]
            for rows in self.store.rows(self.point, quantity.variables):
                trials.append(rows.trials)
                values.append(quantity.value(self, *rows.values.values()))
            self._samples[quantity] = Sample(np.concatenate(trials), np.concatenate(values))
        return self._samples[quantity]

    def sums(self, variable: str, only: np.ndarray | None = None) -> CurveSums:
        """Over all the trials, or `only` some."""
        if only is None and variable in self._sums:
            return self._sums[variable]
        dim = self.store.layout.variables[variable].dims[-1]
        sums = CurveSums(len(coordinate(self.point.settings, dim)))
        for trials, values in self.store.rows(self.point, [variable]):
            kept = slice(None) if only is None else np.isin(trials, only)
            sums.add(trials[kept], values[variable][kept])
        if only is None:
            self._sums[variable] = sums
        return sums
