"""The estimate and the paired test that suit each kind of data."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mppilab.analysis import caveats
from mppilab.analysis.samples import CROSSOVERS, PointData, Quantity, Sample
from mppilab.analysis.stats import distribution, paired
from mppilab.analysis.stats.arguments import Bounds, Statistic
from mppilab.analysis.stats.crossovers import paired_crossovers
from mppilab.analysis.stats.means import (
    Interval,
    bounded_mean_interval,
    finite_sample,
    mean_interval,
    notes,
    pooled_mean_interval,
    rate_interval,
)
from mppilab.analysis.stats.paired import Difference
from mppilab.analysis.stats.resampling import resampled_difference
from mppilab.study.description import TERMINAL_COST_RANGE
from mppilab.study.errors import InputError

_SCORE = TERMINAL_COST_RANGE[1]


@dataclass(frozen=True)
class Metric:
    name: str
    units: str
    estimate: Callable[[PointData, float], Interval]
    difference: Callable[[PointData, PointData, float], Difference]
    censored_at: Callable[[PointData], float] = lambda _: math.nan  # where ∞ means "not within this horizon"
    mean_of: Quantity | None = None  # for a rate or a mean


def _rate(values: np.ndarray, confidence: float) -> Interval:
    return rate_interval(int(values.sum()), len(values), confidence)


def _resampled(statistic: Statistic, interval: Callable[..., Interval]) -> Callable:
    """A paired test that has the doubts of each side's own interval."""

    def doubt(sample: np.ndarray) -> str:
        note = interval(sample, confidence=0.95).note
        return note if note.startswith("too few") else ""

    return functools.partial(resampled_difference, statistic=statistic, doubt=doubt)


def _methods(statistic: str, level: float, kind: str, bounds: Bounds | None) -> tuple[Callable, Callable]:
    """An interval of one sample, and a paired test of two."""
    bind = functools.partial
    if statistic in ("median", "q") or kind == "time":
        interval = bind(distribution.quantile_interval, level=level)
        return interval, _resampled(bind(distribution.quantile, level=level), interval)
    if statistic == "cvar":
        unbounded = bind(distribution.tail_mean_interval, level=level)
        return bind(unbounded, bounds=bounds), _resampled(bind(distribution.tail_mean, level=level), unbounded)
    if statistic == "std":
        three_valued = bind(distribution.three_valued_std_interval, size=_SCORE)
        spread: Callable = three_valued if kind == "score" else distribution.std_interval
        return spread, _resampled(lambda values: values.std(axis=-1), spread)
    if kind == "rate":
        return _rate, paired.paired_rates
    mean = bind(bounded_mean_interval, bounds=bounds) if bounds else mean_interval
    return mean, bind(paired.paired_scores, size=_SCORE) if kind == "score" else paired.paired_means


def paired_test(statistic: str, level: float) -> Callable[..., Difference]:
    """What `compare` applies to two samples of real numbers."""
    return _methods(statistic, level, "real", None)[1]


def _at_like_resolution(first: PointData, second: PointData) -> tuple[PointData, PointData, str]:
    """A coarser record misses a curve's brief returns above its threshold, so both are read at the same steps."""
    if first.stride == second.stride:
        return first, second, ""
    every = math.lcm(first.stride, second.stride)
    sides = (data.read_every(every) for data in (first, second))
    return next(sides), next(sides), f"both are read every {every} steps"


def _of_values(name: str, quantity: Quantity, interval: Callable, test: Callable, is_mean: bool = False) -> Metric:
    is_time, if_reached = quantity.kind == "time", name.startswith("time_to_goal_if_reached")
    is_recorded = is_time and quantity.variables[0] != "outcome"

    def horizon(data: PointData) -> float:
        return data.horizon * data.step_length(quantity.in_seconds) if is_time else math.nan

    def slack(data: PointData) -> float:
        """A recorded time may have come at any step since the record before."""
        return is_recorded * (data.stride - 1) * data.step_length(quantity.in_seconds)

    def reworded(note: str, words: str) -> str:
        return re.sub(r"\d+ of \d+ values are (not finite|NaN)", words, note) if if_reached else note

    def left_out(data: PointData, values: np.ndarray, note: str) -> str:
        """Counts the trials' own values, of which a pooled one may stand for several."""
        if not is_mean or len(data.members) == 1:
            return note
        return notes(finite_sample(values)[1], *(part for part in note.split("; ") if "not finite" not in part))

    def rare_values(data: PointData, result: Interval | Difference, confidence: float) -> str:
        return caveats.rare_values(quantity, data, (result.high - result.low) / 2, confidence) if is_mean else ""

    def estimate(data: PointData, confidence: float) -> Interval:
        values = data.independent(data.sample(quantity))
        result = interval(values, confidence=confidence)
        low, high = np.clip([result.low - slack(data), result.high], *quantity.bounds).tolist()
        note = notes(
            f"only the trials whose outcome is {quantity.given}" * bool(quantity.given),
            f"trials that never get there count as > {horizon(data):.10g}" * bool(is_time and np.isinf(values).any()),
            f"resolution {data.stride} steps" * bool(slack(data)),
            reworded(left_out(data, data.sample(quantity).values, result.note), "failed trials are left out")
            or "tied values close the interval" * (low == high < np.inf),
            rare_values(data, result, confidence),
            caveats.other_clock(data) * quantity.in_seconds,
            caveats.cut_short(name, quantity, data),
        )
        return result._replace(low=low, high=high, note=note)

    def difference(first: PointData, second: PointData, confidence: float) -> Difference:
        *sides, resolution = _at_like_resolution(first, second) if is_recorded else (first, second, "")
        a, b = (data.sample(quantity) for data in sides)
        trials, in_a, in_b = np.intersect1d(a.trials, b.trials, assume_unique=True, return_indices=True)
        censoring = {"horizons": tuple(map(horizon, sides)), "slack": tuple(map(slack, sides))} if is_time else {}
        pair = np.array([a.values[in_a], b.values[in_b]], float)
        if is_mean:  # a value without a partner must not enter its side's pooled mean
            pair[:, ~np.isfinite(pair).all(axis=0)] = np.nan
        result = test(*(first.independent(Sample(trials, each)) for each in pair), confidence=confidence, **censoring)
        note = notes(
            f"only the trials in which both outcomes are {quantity.given}" * bool(quantity.given),
            resolution,
            reworded(left_out(first, pair[0], result.note), "only the trials in which both reached the goal"),
            *(rare_values(data, result, confidence) for data in sides),
            *(caveats.other_clock(data) * quantity.in_seconds for data in sides),
            caveats.outcomes_differ(name, quantity, first, second),
        )
        return result._replace(note=note)

    units = "s" if quantity.in_seconds else quantity.units
    return Metric(name, units, estimate, difference, horizon, quantity if is_mean and not is_time else None)


def of_quantity(name: str, quantity: Quantity, statistic: str, level: float, clustered: bool = False) -> Metric:
    """`statistic` is mean, std, median, q or cvar. `clustered` values are means over pooled points."""
    if quantity.kind == "time" and statistic in ("std", "cvar"):
        raise InputError(f"{name} is undefined, since some trials may never get there. Use a median or a quantile.")
    bounds = quantity.bounds if quantity.is_bounded else None
    interval, test = _methods(statistic, level, quantity.kind, bounds)
    if clustered and bounds and statistic == "mean":
        interval, test = (
            functools.partial(each, bounds=bounds) for each in (pooled_mean_interval, paired.paired_bounded)
        )
    quantity = quantity._replace(bounds=(0.0, np.inf)) if statistic == "std" else quantity
    return _of_values(name, quantity, interval, test, statistic == "mean")


def crossover(name: str, kind: str, in_seconds: bool) -> Metric:
    sound = Quantity((CROSSOVERS[kind][0],), lambda _, curves: np.isfinite(curves).all(axis=1), "1")

    def estimate(data: PointData, confidence: float) -> Interval:
        return data.crossing(kind, in_seconds).interval(confidence)

    def difference(first: PointData, second: PointData, confidence: float) -> Difference:
        *sides, resolution = _at_like_resolution(first, second)
        samples = [data.sample(sound) for data in sides]
        common = np.intersect1d(*(trials[finite == 1] for trials, finite in samples))
        result = paired_crossovers([data.crossing(kind, in_seconds, common) for data in sides], confidence)
        return result._replace(note=notes(resolution, result.note))

    units = "s" if in_seconds else "step"
    return Metric(name, units, estimate, difference, lambda data: data.horizon * data.step_length(in_seconds))


def reduction_factor() -> Metric:
    """The initial error is not random, so the final error's interval carries over exactly."""
    share = Quantity(("estimator_error",), lambda _, errors: errors[:, -1] / errors[:, 0].astype(float), "1")

    def interval(values: np.ndarray, confidence: float) -> Interval:
        mean = mean_interval(values, confidence)
        estimate, low, high = (np.inf if each <= 0 else 1 / each for each in (mean.estimate, mean.high, mean.low))
        return mean._replace(estimate=estimate, low=low, high=high, method="Student t, inverted")

    return _of_values("reduction_factor", share, interval, _resampled(lambda each: 1 / each.mean(axis=-1), interval))
