"""A metric's estimate at one point, and its paired difference between two, each with its notes."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mppilab.analysis import estimate_notes
from mppilab.analysis.samples import PointData, joint_rare_bounds
from mppilab.analysis.stats import paired
from mppilab.analysis.stats.crossovers import paired_crossovers
from mppilab.analysis.stats.means import (
    Interval,
    finite_sample,
    no_data,
    notes,
    pooled_mean_interval,
)
from mppilab.analysis.stats.method_choice import methods_for
from mppilab.analysis.stats.paired import Difference
from mppilab.analysis.stats.repeats import Result, over_repeats
from mppilab.analysis.stats.sequences import difference_sequence, mean_sequence, quantile_sequence
from mppilab.study.kinds.registry import is_paired
from mppilab.study.metrics.spec import SIZE, MetricSpec, Sample
from mppilab.study.store.stops import most_looks


@dataclass(frozen=True)
class Metric:
    """A metric with the functions that estimate it at one point, and its difference between two."""

    spec: MetricSpec
    estimate: Callable[[PointData, float], Interval]
    difference: Callable[[PointData, PointData, float], Difference]
    censored_at: Callable[[PointData], float] = lambda _: math.nan  # where ∞ means "not within this horizon"

    @property
    def name(self) -> str:
        return self.spec.name


def _at_like_resolution(first: PointData, second: PointData) -> tuple[PointData, PointData, str]:
    """Both sides with their curves read at the same steps, and a note if that changed them.

    A coarser record misses a curve's brief returns above its threshold.
    """
    if first.stride == second.stride:
        return first, second, ""
    every = math.lcm(first.stride, second.stride)
    sides = (data.read_every(every) for data in (first, second))
    return next(sides), next(sides), f"both are read every {every} steps"


def _unpaired_difference(metric: MetricSpec, first: PointData, second: PointData, confidence: float) -> Difference:
    _, test = methods_for(metric.statistic, metric.level, metric.scale, metric.bounds, is_paired=False)
    result = test(first.sample(metric).values, second.sample(metric).values, confidence=confidence)
    given = f"only the trials whose outcome is {metric.given}" if metric.given else ""
    return result._replace(note=notes(given, result.note, estimate_notes.outcomes_differ(metric, first, second)))


def _at_every_look(method: Callable[..., Result], looks: int) -> Callable[..., Result]:
    """A method for a fixed number of trials, with its risk shared among the counts at which a run could stop."""
    if looks == 1:
        return method

    def widened(*samples: Any, confidence: float, **options: Any) -> Result:
        result = method(*samples, confidence=1 - (1 - confidence) / looks, **options)
        result = result._replace(method=f"{result.method}, over {looks} looks")
        if isinstance(result, Difference):
            return result._replace(p_value=float(np.minimum(result.p_value * looks, 1)))
        return result

    return widened


def _methods_at(metric: MetricSpec, clustered: bool, sides: Sequence[PointData]) -> tuple[Callable, Callable]:
    """The functions for the interval of one sample, and for a paired test of two.

    Under a question, they hold wherever the run stopped.
    """
    interval, test = methods_for(metric.statistic, metric.level, metric.scale, metric.bounds)
    study, bind = sides[0].study, functools.partial
    if study.question is None:
        if clustered and metric.is_bounded and metric.is_mean:
            return bind(pooled_mean_interval, bounds=metric.bounds), bind(paired.paired_bounded, bounds=metric.bounds)
        return interval, test
    if metric.is_mean:
        rare_bounds = joint_rare_bounds(metric, [member for data in sides for member in data.members])
        known: dict[str, Any] = {"bounds": sides[0].known_bounds(metric), "rare_bounds": rare_bounds}
        return bind(mean_sequence, **known), bind(difference_sequence, **known)
    if metric.statistic in ("median", "q") or metric.scale == "time":
        return bind(quantile_sequence, level=metric.level), _at_every_look(test, most_looks(study))
    return _at_every_look(interval, most_looks(study)), _at_every_look(test, most_looks(study))


def _of_values(metric: MetricSpec, clustered: bool) -> Metric:
    is_mean, bounds = metric.is_mean, SIZE if metric.statistic == "std" else metric.bounds
    is_time, if_reached = metric.scale == "time", metric.name.startswith("time_to_goal_if_reached")
    is_recorded = is_time and metric.threshold is not None

    def horizon(data: PointData) -> float:
        return data.horizon * data.step_length(metric.in_seconds) if is_time else math.nan

    def slack(data: PointData) -> float:
        """How much earlier than recorded a time may have come: at any step since the record before."""
        return (data.stride - 1) * data.step_length(metric.in_seconds) if is_recorded else 0

    def reworded(note: str, words: str) -> str:
        return re.sub(r"\d+ of \d+ values are (not finite|NaN)", words, note) if if_reached else note

    def left_out(data: PointData, values: np.ndarray, note: str) -> str:
        """Rewrites a pooled note to count the trials' own non-finite values. One pooled value may stand for several."""
        if not is_mean or len(data.members) == 1:
            return note
        return notes(finite_sample(values)[1], *(part for part in note.split("; ") if "not finite" not in part))

    def rare_values(data: PointData, result: Interval | Difference, confidence: float) -> str:
        if data.study.question:
            return estimate_notes.assumed_of(result)
        return estimate_notes.rare_values(metric, data, (result.high - result.low) / 2, confidence) if is_mean else ""

    def estimate(data: PointData, confidence: float) -> Interval:
        values = data.independent(data.sample(metric))
        interval, _ = _methods_at(metric, clustered, [data])
        result = interval(values, confidence=confidence)
        by_label = data.values_by_label(data.sample(metric))
        if by_label.any() and not by_label.all():  # leaving a label out would reward failing at all of its trials
            return no_data(result.method)._replace(note=estimate_notes.scarce_labels(by_label))
        low, high = np.clip([result.low - slack(data), result.high], *bounds).tolist()
        note = notes(
            f"only the trials whose outcome is {metric.given}" if metric.given else "",
            f"trials that never get there count as > {horizon(data):.10g}"
            if is_time and np.isinf(values).any()
            else "",
            f"resolution {data.stride} steps" if slack(data) else "",
            reworded(left_out(data, data.sample(metric).values, result.note), "failed trials are left out")
            or ("tied values close the interval" if low == high < np.inf else ""),
            rare_values(data, result, confidence),
            estimate_notes.scarce_labels(by_label),
            estimate_notes.other_clock(data) if metric.in_seconds else "",
            estimate_notes.cut_short(metric, data),
        )
        return result._replace(low=low, high=high, note=note)

    def difference(first: PointData, second: PointData, confidence: float) -> Difference:
        if not is_paired(first.study):
            return _unpaired_difference(metric, first, second, confidence)
        *sides, resolution = _at_like_resolution(first, second) if is_recorded else (first, second, "")
        a, b = (data.sample(metric) for data in sides)
        trials, in_a, in_b = np.intersect1d(a.trials, b.trials, assume_unique=True, return_indices=True)
        censoring = {"horizons": tuple(map(horizon, sides)), "slack": tuple(map(slack, sides))} if is_time else {}
        pair = np.array([a.values[in_a], b.values[in_b]], float)
        if is_mean:  # a value without a partner must not enter its side's pooled mean
            pair[:, ~np.isfinite(pair).all(axis=0)] = np.nan
        _, test = _methods_at(metric, clustered, sides)
        result = test(*(first.independent(Sample(trials, each)) for each in pair), confidence=confidence, **censoring)
        note = notes(
            f"only the trials in which both outcomes are {metric.given}" if metric.given else "",
            resolution,
            reworded(left_out(first, pair[0], result.note), "only the trials in which both reached the goal"),
            *(rare_values(data, result, confidence) for data in sides),
            estimate_notes.scarce_labels(first.values_by_label(Sample(trials, pair[0]))),
            *(estimate_notes.other_clock(data) for data in sides if metric.in_seconds or metric.units == "step"),
            estimate_notes.outcomes_differ(metric, first, second),
        )
        return result._replace(note=note)

    return Metric(metric, estimate, difference, horizon)


def _of_mean_curve(metric: MetricSpec) -> Metric:
    is_sound = MetricSpec("", metric.variables, lambda curves: np.isfinite(curves).all(axis=1))

    def estimate(data: PointData, confidence: float) -> Interval:
        return _at_every_look(data.crossing(metric.name).interval, most_looks(data.study))(confidence=confidence)

    def difference(first: PointData, second: PointData, confidence: float) -> Difference:
        *sides, resolution = _at_like_resolution(first, second)
        samples = [data.sample(is_sound) for data in sides]
        common = np.intersect1d(*(trials[finite == 1] for trials, finite in samples))
        test = _at_every_look(paired_crossovers, most_looks(first.study))
        result = test([data.crossing(metric.name, common) for data in sides], confidence=confidence)
        return result._replace(note=notes(resolution, result.note))

    return Metric(metric, estimate, difference, lambda data: data.horizon * data.step_length(metric.in_seconds))


def lucky_replicates(*sides: PointData) -> list[tuple[PointData, ...]]:
    """The sides' parts for each seed that has trials, if a seed's trials share some luck. Otherwise none."""
    if not any(data.luck for data in sides):
        return []
    by_seed = zip(*(data.replicates for data in sides), strict=True)
    return [parts for parts in by_seed if all(len(each.finished) for each in parts)]


def _over_seeds(data: PointData, estimates: np.ndarray, of_trials: Result, confidence: float, plural: str) -> Result:
    """The interval over the seeds' estimates. Under a question it is widened to cover the trials' own interval.

    Stopping at a verdict exaggerates each seed's estimate.
    """
    result = over_repeats(estimates, of_trials, confidence, plural)
    if data.study.question is None or result is of_trials:
        return result
    low, high = min(result.low, of_trials.low), max(result.high, of_trials.high)
    return result._replace(low=low, high=high, method=f"{result.method} and {of_trials.method}")


def _with_shared_luck(metric: Metric) -> Metric:
    """Wraps the metric so that the seed is the independent unit, where a seed's trials share a search or the like."""
    bounds = SIZE if metric.spec.statistic == "std" else metric.spec.bounds
    reach = bounds[1] - bounds[0]

    def estimate(data: PointData, confidence: float) -> Interval:
        result = metric.estimate(data, confidence)
        if len(parts := lucky_replicates(data)) < 2 or not (luck := data.luck):
            return result
        estimates = np.array([metric.estimate(each, confidence).estimate for (each,) in parts])
        result = _over_seeds(data, estimates, result, confidence, luck.plural)
        return result._replace(low=max(result.low, bounds[0]), high=min(result.high, bounds[1]))

    def difference(first: PointData, second: PointData, confidence: float) -> Difference:
        result = metric.difference(first, second, confidence)
        if len(parts := lucky_replicates(first, second)) < 2 or not (luck := first.luck or second.luck):
            return result._replace(note=notes(result.note, estimate_notes.one_draw(first, second)))
        estimates = np.array([metric.difference(a, b, confidence).estimate for a, b in parts])
        result = _over_seeds(first, estimates, result, confidence, luck.plural)
        return result._replace(low=max(result.low, -reach), high=min(result.high, reach))

    return replace(metric, estimate=estimate, difference=difference)


def with_methods(metric: MetricSpec, clustered: bool = False) -> Metric:
    """The metric with its interval and its test. `clustered` says that its values are means over pooled points."""
    is_of_curves = metric.statistic == "crossing"
    return _with_shared_luck(_of_mean_curve(metric) if is_of_curves else _of_values(metric, clustered))
