"""Intervals for rates and means."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mppilab.analysis.stats.arguments import Bounds, as_bounds, as_number, as_sample, as_share
from mppilab.study.errors import InputError

TOO_SKEWED = "too few trials for this skew; may cover too little"

_MOST_MISSED = 1.39  # times the nominal share


class Interval(NamedTuple):
    """An estimate with its confidence interval.

    Attributes:
        estimate: The estimate, or NaN if there are no values.
        low: The interval's lower end.
        high: The interval's upper end.
        n: The number of values behind it.
        method: The name of the interval's method.
        note: A warning or an explanation, or "" if it needs none.
    """

    estimate: float
    low: float
    high: float
    n: int
    method: str
    note: str = ""

    @property
    def half_width(self) -> float:
        """Half the distance from `low` to `high`."""
        return (self.high - self.low) / 2


def tail(confidence: float) -> float:
    """The probability on each side of an interval."""
    return (1 - as_share(confidence, "the confidence", 0.95)) / 2


def no_data(method: str) -> Interval:
    return Interval(np.nan, np.nan, np.nan, 0, method, "no trials")


def finite_sample(values: ArrayLike) -> tuple[np.ndarray, str]:
    """The finite values, and a note if there were others."""
    sample = as_sample(values)
    kept = sample[np.isfinite(sample)]
    return kept, f"{len(sample) - len(kept)} of {len(sample)} values are not finite" if len(kept) < len(sample) else ""


def notes(*parts: str) -> str:
    """Joins notes with semicolons, each only once. A part may hold several."""
    return "; ".join(dict.fromkeys(each for part in parts for each in single_notes(part)))


def single_notes(note: str) -> list[str]:
    return [each for each in re.split("; (?!may cover)", note) if each]


def _wilson_limit(count: int, trials: int, side: float) -> float:
    z = -special.ndtri(side)
    spread = z * np.sqrt(count * (trials - count) / trials + z**2 / 4)
    return float((count + z**2 / 2 - spread) / (trials + z**2)) if count else 0.0


def _wilson_lower(count: int, trials: int, side: float) -> float:
    """Wilson's lower limit, moved down while rates just below it would be missed too often."""
    if count == 0:
        return 0.0
    z, limit = -special.ndtri(side), _wilson_limit(count, trials, side)

    def too_low(rate: Any) -> Any:
        """The largest count whose interval ends below the rate."""
        return np.ceil(trials * rate - z * np.sqrt(trials * rate * (1 - rate)) - 1e-9).astype(int) - 1

    def is_safe(rate: Any) -> Any:
        below = np.where(too_low(rate) < 0, 0, special.bdtr(too_low(rate).clip(0), trials, rate))
        return below + special.bdtrc(count - 1, trials, rate) <= _MOST_MISSED * 2 * side

    if is_safe(limit):
        return float(limit)
    # Where two counts share the blame, only the one nearer to 0 or n needs to give way.
    other = int(too_low(limit))
    if 0 <= other < min(count, trials - count) and 1 - _wilson_lower(trials - other, trials, side) >= limit:
        return float(limit)
    rates = np.linspace(limit, 0, 4000)
    return float(rates[np.argmax(is_safe(rates))])


def rate_interval(successes: int, trials: int, confidence: float = 0.95) -> Interval:
    """Estimates a rate, such as that of collisions.

    The interval is Wilson's, widened just where its exact coverage would dip (below 93% for 95%).

    Args:
        successes: The number of trials in which the event happened.
        trials: The number of trials.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The rate and its interval, from 0 to 1.

    Raises:
        InputError: If the counts are not whole numbers with 0 ≤ `successes` ≤ `trials`.

    Example:
        >>> from mppilab.analysis import rate_interval
        >>> rate = rate_interval(20, 100)
        >>> rate.estimate, round(rate.low, 3), round(rate.high, 3)
        (0.2, 0.133, 0.289)
    """
    side, hits, size = tail(confidence), as_number(successes, "the successes"), as_number(trials, "the trials")
    if not 0 <= hits <= size or hits % 1 or size % 1:
        raise InputError(f"{successes} successes in {trials} trials is impossible.")
    if size == 0:
        return no_data("Wilson")
    trials, counts = int(size), (int(hits), int(size - hits))
    limits = [_wilson_lower(count, trials, side) for count in counts]
    method = "Wilson" if limits == [_wilson_limit(count, trials, side) for count in counts] else "widened score"
    return Interval(hits / size, limits[0], 1 - limits[1], trials, method)


def bounded_mean_interval(values: ArrayLike, bounds: Bounds, confidence: float = 0.95) -> Interval:
    """Estimates the mean of values that cannot leave known bounds, such as a terminal cost.

    It adds z²/2 imagined values at each bound before it forms a normal interval. For two-valued data that is Agresti
    and Coull's interval. It never has zero width, and never leaves the bounds.

    Args:
        values: A number for each trial, (trials,). Those that are not finite are left out, with a note.
        bounds: The lowest and the highest possible value.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The mean and its interval.

    Raises:
        InputError: If the bounds are not finite and rising, or a value lies outside them.
    """
    z, method, bounds = -special.ndtri(tail(confidence)), "Agresti-Coull", as_bounds(bounds)
    sample, note = finite_sample(values)
    if not len(sample):
        return no_data(method)
    if sample.min() < bounds[0] or sample.max() > bounds[1]:
        raise InputError(f"the values run from {sample.min():g} to {sample.max():g}, outside the bounds {bounds}.")
    ends, size, mean = np.array(bounds), len(sample) + z**2, float(sample.mean())
    centre = (sample.sum() + z**2 * ends.mean()) / size
    margin = z * np.sqrt(np.sum((sample - centre) ** 2) + z**2 * np.mean((ends - centre) ** 2)) / size
    limits = [centre - margin, centre + margin, mean]
    if np.isin(sample, ends).all():  # a rate in other units, whose interval is guarded against dips in coverage
        rate = rate_interval(int(np.sum(sample == bounds[1])), len(sample), confidence)
        limits += list(np.interp([rate.low, rate.high], [0, 1], ends))
        if np.ptp(np.clip(limits, *bounds)) > np.ptp(np.clip(limits[:3], *bounds)) * (1 + 1e-9):
            method = "widened score"
    low, high = np.clip([min(limits), max(limits)], *bounds).tolist()
    return Interval(mean, low, high, len(sample), method, note)


def skewness(sample: np.ndarray) -> float:
    deviations = sample - sample.mean()
    spread = np.mean(deviations**2)
    return float(np.mean(deviations**2 * deviations) / spread**1.5) if spread > 0 else 0.0


def trials_for_skew(skew: float) -> float:
    """Cochran's rule as Sugden, Smith and Jones (2000) sharpened it, with more to spare in a small sample.

    A small sample that has missed its tail understates its skew, and is the one whose interval misses.
    """
    return 28 + 25 * skew**2 + min(150 * skew**2, 450)


def mean_interval(values: ArrayLike, confidence: float = 0.95) -> Interval:
    """Estimates a mean, with Student's t interval.

    Args:
        values: A number for each trial, (trials,). Those that are not finite are left out, with a note.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The mean and its interval. Its `note` warns if the sample is too small or too skewed for that interval.

    Raises:
        InputError: If `values` is no vector of numbers.

    Example:
        >>> from mppilab.analysis import mean_interval
        >>> mean = mean_interval([1.0, 2.0, 3.0])
        >>> mean.estimate, round(mean.half_width, 2), mean.note
        (2.0, 2.48, 'too few trials for this skew; may cover too little')
    """
    side, method = tail(confidence), "Student t"
    sample, note = finite_sample(values)
    n = len(sample)
    if n == 0:
        return no_data(method)._replace(note=note or "no trials")
    mean = float(sample.mean())
    if n == 1:
        return Interval(mean, -np.inf, np.inf, 1, method, notes(note, "one trial gives no interval"))
    margin = float(-special.stdtrit(n - 1, side) * sample.std(ddof=1) / np.sqrt(n))
    if sample.min() == sample.max():
        mean, margin = float(sample[0]), 0.0
        warning = "every value is the same, and a rare other one cannot be ruled out"
    else:
        warning = TOO_SKEWED if n < trials_for_skew(skewness(sample)) else ""
    return Interval(mean, mean - margin, mean + margin, n, method, notes(note, warning))


def pooled_mean_interval(values: ArrayLike, bounds: Bounds, confidence: float = 0.95) -> Interval:
    """The interval for values that are themselves means of rates: it spans both Student's and the bounded one.

    Such values vary so little that the bounded interval's imagined values would pull it off the truth.
    """
    plain = mean_interval(values, confidence)
    # Where some labels lack values, a linear term may lie beyond the bounds.
    adjusted = bounded_mean_interval(np.clip(as_sample(values), *bounds), bounds, confidence)
    low, high = np.clip([min(adjusted.low, plain.low), max(adjusted.high, plain.high)], *bounds).tolist()
    return adjusted._replace(estimate=plain.estimate, low=low, high=high, method="Agresti-Coull and t")


def cluster_values(clusters: np.ndarray, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """An independent value for each cluster, in order. Their mean is that of the labels' own means, equally weighted.

    Where no value is missing they are the clusters' means, and else the linear terms of that mean of ratios.
    A cluster without a finite value is NaN.
    """
    finite, (names, position) = np.isfinite(values), np.unique(clusters, return_inverse=True)
    position, values = position[finite], values[finite]
    _, label, sizes = np.unique(labels[finite], return_inverse=True, return_counts=True)
    counts = np.bincount(position, minlength=len(names))
    if not len(values):
        return np.full(len(names), np.nan)
    if (counts == len(sizes)).all():
        return np.bincount(position, values) / counts
    means = np.bincount(label, values) / sizes
    terms = np.bincount(position, (values - means[label]) / (sizes[label] * len(sizes)), len(names))
    return np.where(counts > 0, means.mean() + np.count_nonzero(counts) * terms, np.nan)


def unseen_shift(values: np.ndarray, bounds: Bounds, confidence: float) -> float:
    """How far the mean may move through values at a bound that are too rare for this sample to have met."""
    sample = finite_sample(values)[0]
    if not len(sample):
        return np.inf
    mean, rarest = sample.mean(), 1 - (1 - confidence) ** (1 / len(sample))
    reaches = [(mean - bounds[0], mean - sample.min()), (bounds[1] - mean, sample.max() - mean)]
    # Once values have come half way to a bound, the sample's own skew tells of them.
    return float(rarest * max((room for room, seen in reaches if seen < room / 2), default=0))
