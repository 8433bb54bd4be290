"""The estimate, the interval and the paired test that suit each statistic of each scale of data."""

import functools
import math
from collections.abc import Callable

import numpy as np

from mppilab.analysis.stats import distribution, paired, unpaired
from mppilab.analysis.stats.arguments import Bounds, Statistic
from mppilab.analysis.stats.means import (
    Interval,
    bounded_mean_interval,
    finite_sample,
    mean_interval,
    notes,
    rate_interval,
)
from mppilab.analysis.stats.resampling import resampled_difference


def _rate(values: np.ndarray, confidence: float) -> Interval:
    sample, note = finite_sample(values)
    interval = rate_interval(int(sample.sum()), len(sample), confidence)
    return interval._replace(note=note or interval.note)


def _paired_rates(first: np.ndarray, second: np.ndarray, confidence: float) -> paired.Difference:
    """The paired difference of two rates, over the trials in which both have a value."""
    both, note = ~np.isnan(first - second), finite_sample(first - second)[1]
    difference = paired.paired_rates(first[both], second[both], confidence)
    return difference._replace(note=notes(note, difference.note))


def _resampled(test: Callable, statistic: Statistic, interval: Callable[..., Interval]) -> Callable:
    """A resampling test of the statistic, which also carries any "too few" warning of each side's own interval."""

    def doubt(sample: np.ndarray) -> str:
        note = interval(sample, confidence=0.95).note
        return note if note.startswith("too few") else ""

    return functools.partial(test, statistic=statistic, doubt=doubt)


def _inverse_mean(values: np.ndarray, confidence: float) -> Interval:
    mean = mean_interval(values, confidence)
    estimate, low, high = (np.inf if each <= 0 else 1 / each for each in (mean.estimate, mean.high, mean.low))
    return mean._replace(estimate=estimate, low=low, high=high, method="Student t, inverted")


def methods_for(
    statistic: str, level: float, scale: str = "real", bounds: Bounds = (-math.inf, math.inf), is_paired: bool = True
) -> tuple[Callable, Callable]:
    """Two functions: the interval for one sample, and the test for two. The first four arguments are a MetricSpec's."""
    bind, known = functools.partial, bounds if scale in ("rate", "bounded", "score") else None
    resampled = bind(_resampled, resampled_difference if is_paired else unpaired.unpaired_statistic)
    if statistic in ("median", "q") or scale == "time":
        interval = bind(distribution.quantile_interval, level=level)
        return interval, resampled(bind(distribution.quantile, level=level), interval)
    if statistic == "cvar":
        unbounded = bind(distribution.tail_mean_interval, level=level)
        return bind(unbounded, bounds=known), resampled(bind(distribution.tail_mean, level=level), unbounded)
    if statistic == "std":
        three_valued = bind(distribution.three_valued_std_interval, size=bounds[1])
        spread: Callable = three_valued if scale == "score" else distribution.std_interval
        return spread, resampled(lambda values: values.std(axis=-1), spread)
    if statistic == "inverse_mean":
        return _inverse_mean, resampled(lambda values: 1 / values.mean(axis=-1), _inverse_mean)
    if scale == "rate":
        return _rate, _paired_rates if is_paired else unpaired.unpaired_rates
    mean = bind(bounded_mean_interval, bounds=known) if known else mean_interval
    if not is_paired:
        return mean, unpaired.unpaired_means
    return mean, bind(paired.paired_scores, size=bounds[1]) if scale == "score" else paired.paired_means


def estimate_of(values: np.ndarray, statistic: str, level: float, scale: str) -> float:
    """The statistic's estimate without an interval, which is much quicker."""
    if not len(values):
        return math.nan
    if statistic in ("median", "q") or scale == "time":
        return float(distribution.quantile(values, level))
    if statistic == "cvar":
        return float(distribution.tail_mean(values, level))
    if statistic == "inverse_mean":
        return 1 / float(values.mean()) if values.mean() > 0 else math.inf
    return float(values.std(ddof=min(len(values) - 1, 1)) if statistic == "std" else values.mean())
