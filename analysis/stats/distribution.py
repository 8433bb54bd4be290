"""Intervals for a distribution's quantiles, tail means and spread."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mppilab.analysis.stats.arguments import Bounds, as_bounds, as_sample, as_share
from mppilab.analysis.stats.means import (
    TOO_SKEWED,
    Interval,
    bounded_mean_interval,
    finite_sample,
    mean_interval,
    no_data,
    notes,
    rate_interval,
    skewness,
    tail,
)

_UNBOUNDED = (-np.inf, np.inf)
_FEWEST_IN_A_TAIL = 100


def quantile(values: np.ndarray, level: float) -> np.ndarray:
    """The quantile along the last axis. It is always one of the values, so that ∞ for "never" does no harm."""
    rank = max(math.ceil(values.shape[-1] * level - 1), 0)
    return np.partition(values, rank, axis=-1)[..., rank]  # several times faster than numpy.quantile


def quantile_interval(values: ArrayLike, level: float = 0.5, confidence: float = 0.95) -> Interval:
    """Estimates a quantile, with the exact interval between two order statistics.

    Args:
        values: A number for each trial, (trials,). ∞ stands for an event that never came. NaN is left out, with a note.
        level: The quantile, between 0 and 1. The default is the median.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The quantile and its interval. An end is infinite if there are too few trials to bound it.

    Raises:
        InputError: If `values` is no vector of numbers, or a level is not between 0 and 1.
    """
    level = as_share(level, "the level", 0.9)
    tail(confidence)
    every, method = as_sample(values), "order statistics"
    sample = every[~np.isnan(every)]
    if not len(sample):
        return no_data(method)
    # Ranks stand in for the values, since scipy gives up at an infinite one.
    ranks = stats.quantile_test(np.arange(len(sample)), p=level).confidence_interval(confidence)
    ordered = np.sort(sample)
    low, high = (
        end if np.isnan(rank) else float(ordered[int(rank)]) for rank, end in zip(ranks, _UNBOUNDED, strict=True)
    )
    note = notes(
        f"{len(every) - len(sample)} of {len(every)} values are NaN" if len(sample) < len(every) else "",
        "too few trials to bound this quantile" if np.isnan(ranks).any() else "",
    )
    return Interval(float(quantile(sample, level)), low, high, len(sample), method, note)


def _tail_scores(values: np.ndarray, level: float) -> np.ndarray:
    """A score for each value.

    Their mean is the upper tail mean (Rockafellar and Uryasev 2000), and their spread gives its error.
    """
    edge = quantile(values, level)[..., None]
    return edge + np.maximum(values - edge, 0) / (1 - level)


def tail_mean(values: np.ndarray, level: float) -> np.ndarray:
    return _tail_scores(values, level).mean(axis=-1) if level >= 0.5 else -tail_mean(-values, 1 - level)


def _thin_tail(sample: np.ndarray, level: float) -> str:
    thin = len(sample) * min(level, 1 - level) < _FEWEST_IN_A_TAIL - 1e-6
    return "too few trials in the tail; may cover too little" if thin else ""


def tail_mean_interval(
    values: ArrayLike, level: float = 0.9, confidence: float = 0.95, bounds: Bounds | None = None
) -> Interval:
    """Estimates a tail mean (CVaR): the mean of the values beyond a quantile.

    Args:
        values: A number for each trial, (trials,). Those that are not finite are left out, with a note.
        level: The quantile, between 0 and 1. From 0.5 up it takes the upper tail, and below that the lower.
        confidence: The interval's level, between 0 and 1.
        bounds: The lowest and the highest possible value, if they are known. The interval then allows for values that
            the trials have not met.

    Returns:
        The tail mean and its interval.

    Raises:
        InputError: If `values` is no vector of numbers or leaves the bounds, or a level is not between 0 and 1.
    """
    level, bounds = as_share(level, "the level", 0.9), None if bounds is None else as_bounds(bounds)
    tail(confidence)
    if level < 0.5:
        upper = tail_mean_interval(-as_sample(values), 1 - level, confidence, bounds and (-bounds[1], -bounds[0]))
        return upper._replace(estimate=-upper.estimate, low=-upper.high, high=-upper.low)
    sample, note = finite_sample(values)
    method = "t on tail scores" if bounds is None else "shifted tail"
    if not len(sample):
        return no_data(method)
    estimate = float(tail_mean(sample, level))
    if bounds is not None:
        bounded_mean_interval(sample, bounds)  # refuses values outside them
        # The tail's share is as uncertain as a rate: shift that much weight to one bound or the other.
        size, ordered = len(sample), np.sort(sample)
        shares = [rate_interval(int(np.sum(ordered >= value)), size, confidence) for value in np.unique(ordered)]
        steps = np.diff(np.unique(ordered), prepend=bounds[0], append=bounds[1])
        beyond = np.array([(each.low, each.high) for each in (*shares, rate_interval(0, size, confidence))])
        low, high = (bounds[0] + steps @ np.minimum(beyond / (1 - level), 1)).tolist()
        return Interval(estimate, low, high, size, method, note)
    scores = _tail_scores(sample, level)
    plain, skew = mean_interval(scores, confidence), skewness(scores)
    # The scores are always skewed, so the far end moves out by the first term of the Cornish-Fisher expansion.
    z = -special.ndtri(tail(confidence))
    high = plain.high + (plain.half_width / z * skew * (2 * z**2 + 1) / (6 * np.sqrt(len(scores))) if skew > 0 else 0)
    warning = _thin_tail(sample, level) or ((TOO_SKEWED if len(scores) < 30 * skew**2 else "") if skew else plain.note)
    return plain._replace(high=float(high), method=method, note=notes(note, warning))


def std_interval(values: ArrayLike, confidence: float = 0.95) -> Interval:
    """Estimates a standard deviation, with Bonett's (2006) interval, which allows for the sample's kurtosis.

    Args:
        values: A number for each trial, (trials,). Those that are not finite are left out, with a note.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The sample's standard deviation, over n − 1, and its interval. That is 0 to ∞ for under five values, or equal
        ones.

    Raises:
        InputError: If `values` is no vector of numbers.
    """
    z, method = -special.ndtri(tail(confidence)), "Bonett"
    sample, note = finite_sample(values)
    n = len(sample)
    if n == 0:
        return no_data(method)
    std = float(sample.std(ddof=1)) if n > 1 else np.nan
    if n < max(5, z + 1) or sample.min() == sample.max():
        return Interval(std, 0.0, np.inf, n, method, notes(note, "too few distinct values for an interval"))
    centre = stats.trim_mean(sample, min(1 / (2 * np.sqrt(n - 4)), 0.49))
    kurtosis = n * np.sum((sample - centre) ** 4) / np.sum((sample - sample.mean()) ** 2) ** 2
    inflation = n / (n - z)
    margin = z * inflation * np.sqrt((kurtosis - (n - 3) / n) / (n - 1))
    low, high = (std * np.sqrt(inflation * np.exp([-margin, margin]))).tolist()
    # A sample that has missed its tail hides its kurtosis better than its skew.
    excess = max(kurtosis - 3, 3 * skewness(sample) ** 2, 1)
    warning = "too few trials for these tails; may cover too little" if n < 100 * excess**1.5 else ""
    return Interval(std, min(low, std), high, n, method, notes(note, warning))


def three_valued_std_interval(values: ArrayLike, size: float, confidence: float = 0.95) -> Interval:
    """The standard deviation of values that are −size, 0 or size. Their variance is size² · P(not 0) − mean²."""
    sample, each = as_sample(values), 1 - tail(confidence)
    if not len(sample):
        return no_data("Bonferroni")
    decided = rate_interval(int(np.count_nonzero(sample)), len(sample), each)
    mean = bounded_mean_interval(sample, (-size, size), each)
    nearest, farthest = max(mean.low, -mean.high, 0), max(-mean.low, mean.high)
    low, high = np.sqrt(np.maximum([size**2 * decided.low - farthest**2, size**2 * decided.high - nearest**2], 0))
    std = float(sample.std())  # over n, as the paper's table has it, which keeps it within its own range
    return Interval(std, min(float(low), std), max(float(high), std), len(sample), "Bonferroni")
