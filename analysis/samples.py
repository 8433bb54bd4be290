"""One point's stored trials as samples: a number for each trial, or sums of curves."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.stats.crossovers import Crossing, crossover_steps
from mppilab.analysis.stats.curves import CurveSums
from mppilab.study.description import OUTCOMES, RATES, TERMINAL_COST_RANGE, Point, Study
from mppilab.study.kinds.closed_loop.results import RESERVED_NAMES
from mppilab.study.kinds.registry import clock_of, ticks_of
from mppilab.study.store.reader import Rows, Store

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
    follows_outcome: bool = False  # it is taken over an episode, however soon that ends
    given: str = ""  # the outcome of the trials that count
    in_seconds: bool = False

    @property
    def is_bounded(self) -> bool:
        return self.kind in ("rate", "bounded", "score")

    def of(self, rows: Rows, data: "PointData | None" = None) -> Sample:
        """In steps, for the trials that count. Only a crossover needs the `data`."""
        arrays = [rows.values[name] for name in self.variables]
        if not self.given:
            return Sample(rows.trials, self.value(data, *arrays))
        matches = rows.values["outcome"] == OUTCOMES.index(self.given)
        if matches.ndim == 1:
            return Sample(rows.trials[matches], self.value(data, *arrays)[matches])
        # Each episode counts as a trial, and a trial's value is the mean over those that match.
        episodes = self.value(data, *(each.ravel() for each in arrays)).reshape(matches.shape)
        kept = matches.any(axis=1)
        return Sample(rows.trials[kept], np.mean(episodes[kept], axis=1, dtype=float, where=matches[kept]))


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
            follows_outcome = study.protocol != "calibration" and each.name != "terminal_cost"
            found[each.name] = Quantity(
                (each.name,), lambda _, values: _per_trial(values), each.units, kind, bounds, follows_outcome
            )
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
    def __init__(self, store: Store, point: Point, every: int = 1) -> None:
        """With `every`, curves are read only at its multiples and at their last step."""
        self.store, self.point, self._every = store, point, every
        self.clock = clock_of(point.settings)
        self._samples: dict[Quantity, Sample] = {}
        self._sums: dict[str, CurveSums] = {}

    @property
    def members(self) -> list["PointData"]:
        """The single points behind it."""
        return [self]

    def read_every(self, every: int) -> "PointData":
        return PointData(self.store, self.point, every)

    @functools.cached_property
    def finished(self) -> np.ndarray:
        return self.sample(quantities(self.store.study)["diverged_rate"]).trials

    def draw_of(self, trials: np.ndarray) -> np.ndarray:
        """Trials that meet the same noise get the same number."""
        return trials

    def independent(self, sample: Sample) -> np.ndarray:
        """A value for each draw of the noise."""
        return sample.values

    @property
    def horizon(self) -> int:
        return self.clock.most_steps

    @property
    def stride(self) -> int:
        """The steps that a stored time is resolved to."""
        return min(max(self.clock.stride, self._every), self.horizon)

    def step_length(self, in_seconds: bool) -> float:
        return self.clock.step_seconds if in_seconds else 1

    @functools.cached_property
    def _read_steps(self) -> np.ndarray:
        recorded = ticks_of(self.point.settings, "step").values
        return (recorded % self._every == 0) | (recorded == self.horizon)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        return ticks_of(self.point.settings, "step").values[self._read_steps]

    @functools.cached_property
    def outcomes(self) -> Rows:
        return self.store.read(self.point, ["outcome"])

    @functools.cached_property
    def fixed_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed controller's mean and largest error over cells, at each recorded step."""
        from mppilab.study.kinds.closed_loop.true_noise import truth_of  # it imports JAX

        settings = self.point.settings
        return truth_of(settings, self.store.study.files).mismatch(settings.at("controller.fixed_std"), self.steps)

    def crossovers(self, errors: np.ndarray) -> np.ndarray:
        return crossover_steps(errors, self.steps, self.fixed_errors[1])

    def crossing(self, kind: str = "crossover", in_seconds: bool = False, only: np.ndarray | None = None) -> Crossing:
        variable, which = CROSSOVERS[kind]
        return Crossing(self.sums(variable, only), self.steps, self.fixed_errors[which], self.step_length(in_seconds))

    def chunks(self, variables: Sequence[str]) -> Iterator[Rows]:
        for trials, values in self.store.rows(self.point, variables):
            if self._every > 1:
                values = {name: curves[:, self._read_steps] for name, curves in values.items()}
            yield Rows(trials, values)

    def sample(self, quantity: Quantity) -> Sample:
        if quantity not in self._samples:
            variables = list(dict.fromkeys(quantity.variables + ("outcome",) * bool(quantity.given)))
            pieces = [quantity.of(rows, self) for rows in self.chunks(variables)]
            trials, values = map(np.concatenate, zip(Sample(np.zeros(0, int), np.zeros(0)), *pieces, strict=True))
            self._samples[quantity] = Sample(trials, values * self.step_length(quantity.in_seconds))
        return self._samples[quantity]

    def sums(self, variable: str, only: np.ndarray | None = None) -> CurveSums:
        """Over all the trials, or `only` some."""
        if only is None and variable in self._sums:
            return self._sums[variable]
        dim = self.store.layout.variables[variable].dims[-1]
        sums = CurveSums(len(self.steps if dim == "step" else ticks_of(self.point.settings, dim).values))
        for trials, values in self.chunks([variable]):
            kept = slice(None) if only is None else np.isin(trials, only)
            sums.add(trials[kept], values[variable][kept])
        if only is None:
            self._sums[variable] = sums
        return sums
