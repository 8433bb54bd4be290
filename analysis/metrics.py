"""A metric's name to the estimate and the paired test that suit its data."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mppilab.analysis.samples import CROSSOVERS, PointData, Quantity, quantities
from mppilab.analysis.stats import distribution, paired
from mppilab.analysis.stats.curves import paired_crossovers
from mppilab.analysis.stats.means import Interval, bounded_mean_interval, mean_interval, notes, rate_interval
from mppilab.study.description import TERMINAL_COST_RANGE, Study
from mppilab.study.errors import InputError
from mppilab.study.spec.problems import suggestion
from mppilab.study.variables import RESERVED_NAMES

_DEFAULTS = {
    "episode": ("terminal_cost", "terminal_cost_std", "goal_rate", "collision_rate", "timeout_rate"),
    "calibration": ("final_error", "reduction_factor", *CROSSOVERS, "trial_crossover"),
    "learning": ("reward", "final_reward", "final_error"),
}
_SUFFIX = re.compile(r"(.+)_(?:(std|median)|(q|cvar)(\d{1,2}(?:\.\d+)?))")
_SCORE = TERMINAL_COST_RANGE[1]


@dataclass(frozen=True)
class Metric:
    name: str
    units: str
    estimate: Callable[[PointData, float], Interval]
    difference: Callable[[PointData, PointData, float], paired.Difference]
    censored: bool = False  # ∞ means "not within the horizon"


def _reworded(name: str, note: str, words: str) -> str:
    if not name.startswith("time_to_goal_if_reached"):
        return note
    return re.sub(r"\d+ of \d+ values are (not finite|NaN)", words, note)


def _of_values(
    name: str, quantity: Quantity, interval: Callable[..., Interval], test: Callable[..., paired.Difference]
) -> Metric:
    is_time = quantity.kind == "time"

    def estimate(data: PointData, confidence: float) -> Interval:
        values = data.sample(quantity).values
        result = interval(values, confidence=confidence)
        # A recorded time may have come at any step since the record before.
        low, high = np.clip([result.low - is_time * (data.stride - 1), result.high], *quantity.bounds).tolist()
        note = notes(
            f"trials that never get there count as > {data.horizon}" * bool(is_time and np.isinf(values).any()),
            f"resolution {data.stride} steps" * (is_time and data.stride > 1),
            _reworded(name, result.note, "failed trials are left out")
            or "tied values close the interval" * (low == high < np.inf),
        )
        return result._replace(low=low, high=high, note=note)

    def difference(first: PointData, second: PointData, confidence: float) -> paired.Difference:
        a, b = first.sample(quantity), second.sample(quantity)
        _, in_a, in_b = np.intersect1d(a.trials, b.trials, assume_unique=True, return_indices=True)
        censoring = {"horizons": (first.horizon, second.horizon)} if is_time else {}
        result = test(a.values[in_a], b.values[in_b], confidence=confidence, **censoring)
        slack = is_time * (max(first.stride, second.stride) - 1)
        note = _reworded(name, result.note, "only the trials in which both reached the goal")
        return result._replace(low=result.low - slack, high=result.high + slack, note=note)

    return Metric(name, quantity.units, estimate, difference, is_time)


def _rate(values: np.ndarray, confidence: float) -> Interval:
    return rate_interval(int(values.sum()), len(values), confidence)


def _from_quantity(name: str, quantity: Quantity, statistic: str, level: float) -> Metric:
    kind, bind = quantity.kind, functools.partial
    bounds = quantity.bounds if kind in ("rate", "bounded", "score") else None
    if kind == "time" and statistic in ("std", "cvar"):
        raise InputError(f"{name} is undefined, since some trials may never get there. Use a median or a quantile.")
    if statistic in ("median", "q") or kind == "time":
        interval = bind(distribution.quantile_interval, level=level)
        return _of_values(
            name, quantity, interval, bind(paired.paired_statistic, statistic=bind(distribution.quantile, level=level))
        )
    if statistic == "cvar":
        interval = bind(distribution.tail_mean_interval, level=level, bounds=bounds)
        return _of_values(
            name, quantity, interval, bind(paired.paired_statistic, statistic=bind(distribution.tail_mean, level=level))
        )
    if statistic == "std":
        quantity = quantity._replace(bounds=(0.0, np.inf))
        spread = (
            bind(distribution.three_valued_std_interval, size=_SCORE) if kind == "score" else distribution.std_interval
        )
        return _of_values(
            name, quantity, spread, bind(paired.paired_statistic, statistic=lambda values: values.std(axis=-1))
        )
    if kind == "rate":
        return _of_values(name, quantity, _rate, paired.paired_rates)
    mean = bind(bounded_mean_interval, bounds=bounds) if bounds else mean_interval
    return _of_values(
        name, quantity, mean, bind(paired.paired_scores, size=_SCORE) if kind == "score" else paired.paired_means
    )


def _crossover(name: str) -> Metric:
    variable, which = CROSSOVERS[name]

    def estimate(data: PointData, confidence: float) -> Interval:
        return data.sums(variable).crossover(data.steps, data.fixed_errors[which], confidence)

    def difference(first: PointData, second: PointData, confidence: float) -> paired.Difference:
        sound = Quantity((variable,), lambda _, curves: np.isfinite(curves).all(axis=1), "1")
        common = np.intersect1d(*(trials[ok == 1] for trials, ok in (first.sample(sound), second.sample(sound))))
        sides = [(data.sums(variable, common), data.steps, data.fixed_errors[which]) for data in (first, second)]
        return paired_crossovers(sides, confidence)

    return Metric(name, "step", estimate, difference, censored=True)


def _reduction_factor() -> Metric:
    """The initial error is not random, so the final error's interval carries over exactly."""
    share = Quantity(("estimator_error",), lambda _, errors: errors[:, -1] / errors[:, 0].astype(float), "1")

    def interval(values: np.ndarray, confidence: float) -> Interval:
        mean = mean_interval(values, confidence)
        estimate, low, high = (np.inf if each <= 0 else 1 / each for each in (mean.estimate, mean.high, mean.low))
        return mean._replace(estimate=estimate, low=low, high=high, method="Student t, inverted")

    test = functools.partial(paired.paired_statistic, statistic=lambda shares: 1 / shares.mean(axis=-1))
    return _of_values("reduction_factor", share, interval, test)


def default_metrics(study: Study) -> list[str]:
    own = [each.name for each in study.variables if each.name not in RESERVED_NAMES]
    return [*_DEFAULTS[study.protocol], *own, "diverged_rate"]


def find_metrics(study: Study, names: Sequence[str]) -> list[Metric]:
    """A quantity gives its mean, or with a suffix its _std, _median, quantile (_q90) or tail mean (_cvar90)."""
    known = quantities(study)
    special = {}
    if study.protocol == "calibration":
        special = {name: _crossover(name) for name in CROSSOVERS} | {"reduction_factor": _reduction_factor()}
    listed = [name.strip() for each in ([names] if isinstance(names, str) else names) for name in each.split(",")]
    found = []
    for name in dict.fromkeys(name for each in listed for name in ([*known, *special] if each == "all" else [each])):
        if name in special:
            found.append(special[name])
        elif name in known:
            found.append(_from_quantity(name, known[name], "mean", 0.5))
        elif (parts := _SUFFIX.fullmatch(name)) and parts[1] in known and float(parts[4] or 50) > 0:
            found.append(_from_quantity(name, known[parts[1]], parts[2] or parts[3], float(parts[4] or 50) / 100))
        else:
            raise InputError(f"this study has no metric {name!r}. {suggestion(name, [*known, *special])}")
    return found
