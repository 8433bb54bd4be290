"""Differences between two methods that met the same random numbers, trial by trial."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mppilab.analysis.stats.arguments import Bounds, as_number, as_pairs, as_sample
from mppilab.analysis.stats.means import bounded_mean_interval, mean_interval, notes, pooled_mean_interval, tail
from mppilab.study.errors import InputError

_POWER = 0.8


class Difference(NamedTuple):
    """The first sample minus the second, with a confidence interval and a test.

    Attributes:
        estimate: The estimated difference.
        low: The interval's lower end.
        high: The interval's upper end.
        n: The number of pairs behind it, or the size of the smaller sample if they are unpaired.
        method: The names of the interval's and the test's methods.
        note: A warning or an explanation, or "" if it needs none.
        p_value: The two-sided p-value for there being no difference, or NaN if there is no test.
    """

    estimate: float
    low: float
    high: float
    n: int
    method: str
    note: str
    p_value: float


def _sign_flip_p(steps: np.ndarray) -> float:
    """The exact p-value for differences of −2 … 2, if each trial's two results could as well have been swapped."""
    singles, doubles = (int(np.sum(np.abs(steps) == size)) for size in (1, 2))
    ups = np.arange(doubles + 1)
    # P(total ≥ |observed|): over the doubles that go up, the singles that must then go up.
    needed = np.ceil((abs(steps.sum()) - 2 * (2 * ups - doubles) + singles) / 2)
    return min(2 * float(stats.binom.pmf(ups, doubles, 0.5) @ stats.binom.sf(needed - 1, singles, 0.5)), 1.0)


def _paired_levels(steps: np.ndarray, size: float, most: int, confidence: float, test: str, note: str) -> Difference:
    """The interval and exact test for differences that are whole multiples of `size`, up to ±`most` of them."""
    interval = bounded_mean_interval(steps * size, (-most * size, most * size), confidence)
    interval = interval._replace(method=f"{interval.method}; {test}", note=notes(note, interval.note))
    return Difference(*interval, _sign_flip_p(steps) if len(steps) else np.nan)


def paired_rates(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Difference:
    """Compares two rates on the same trials, with an adjusted interval and McNemar's exact test.

    Args:
        first: True or false (1 or 0) for each trial, (trials,).
        second: The other side's results in the same trials. Two pandas or xarray inputs are paired by label, and others
            by position.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The first rate minus the second.

    Raises:
        InputError: If a result is not true or false, or the two cannot be paired.

    Example:
        >>> from mppilab.analysis import paired_rates
        >>> difference = paired_rates([1] * 8 + [0] * 12, [1] * 2 + [0] * 18)
        >>> difference.estimate, round(difference.p_value, 4)
        (0.3, 0.0312)
    """
    a, b, note = as_pairs(first, second)
    if not np.isin([a, b], (0, 1)).all():
        raise InputError("paired rates need results that are true or false (1 or 0).")
    return _paired_levels(a - b, 1, 1, confidence, "exact McNemar", note)


def paired_scores(first: ArrayLike, second: ArrayLike, size: float, confidence: float = 0.95) -> Difference:
    """Compares two means of three-valued results on the same trials, with an exact permutation test.

    Args:
        first: −`size`, 0 or `size` for each trial, (trials,), as terminal costs are.
        second: The other side's results in the same trials. Two pandas or xarray inputs are paired by label, and others
            by position.
        size: The size of a result that is not 0, such as 100.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The first mean minus the second.

    Raises:
        InputError: If `size` is not positive, a result is none of the three values, or the two cannot be paired.
    """
    a, b, note = as_pairs(first, second)
    if (size := as_number(size, "the size")) <= 0:
        raise InputError(f"the size must be above 0, as in 100, not {size:g}.")
    if not np.isin([a, b], (-size, 0, size)).all():
        raise InputError(f"paired scores must each be {-size:g}, 0 or {size:g}.")
    return _paired_levels(np.round((a - b) / size), size, 2, confidence, "exact sign flip", note)


def paired_bounded(first: np.ndarray, second: np.ndarray, bounds: Bounds, confidence: float = 0.95) -> Difference:
    """Compares two means of pooled rates or terminal costs, with the normal form of the sign-flip test."""
    reach, differences = bounds[1] - bounds[0], first - second
    interval = pooled_mean_interval(differences, (-reach, reach), confidence)
    interval = interval._replace(method=f"{interval.method}; sign flip")
    changes = differences[np.abs(differences) > 1e-12 * reach]
    if not len(changes):
        return Difference(*interval, 1.0 if interval.n else np.nan)
    # Half of the smallest step between two sums corrects for their being discrete.
    score = (abs(changes.sum()) - np.abs(changes).min()) / np.sqrt(np.sum(changes**2))
    return Difference(*interval, min(2 * max(float(special.ndtr(-score)), 0.5 ** len(changes)), 1.0))


def paired_means(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Difference:
    """Compares two means on the same trials, with Student's t interval and test on the differences.

    Args:
        first: A number for each trial, (trials,). A pair whose difference is not finite is left out, with a note.
        second: The other side's results in the same trials. Two pandas or xarray inputs are paired by label, and others
            by position.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The first mean minus the second.

    Raises:
        InputError: If the two are no vectors of numbers, or cannot be paired.
    """
    a, b, note = as_pairs(first, second)
    with np.errstate(invalid="ignore"):
        differences = a - b
    interval = mean_interval(differences, confidence)
    interval = interval._replace(method="paired t", note=notes(note, interval.note))
    finite = differences[np.isfinite(differences)]
    if len(finite) < 2:
        return Difference(*interval, np.nan)
    if finite.min() == finite.max():  # t is undefined, and the sign test is exact
        return Difference(*interval, min(2 * 0.5 ** np.count_nonzero(finite), 1.0))
    t = finite.mean() / stats.sem(finite)
    return Difference(*interval, float(2 * special.stdtr(len(finite) - 1, -abs(t))))


def holm(p_values: ArrayLike) -> np.ndarray:
    """Adjusts p-values for having made several tests, by Holm's method.

    Args:
        p_values: A p-value for each test, (tests,). A NaN is no test, and stays NaN.

    Returns:
        The adjusted p-values, in the same order.

    Raises:
        InputError: If a value is not between 0 and 1.

    Example:
        >>> from mppilab.analysis import holm
        >>> holm([0.01, 0.04, 0.03]).tolist()
        [0.03, 0.06, 0.06]
    """
    p = as_sample(p_values)
    if (outside := (p < 0) | (p > 1)).any():
        raise InputError(f"a p-value lies between 0 and 1, and {p[outside][0]:g} does not.")
    order = np.argsort(p)[: np.sum(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def trials_to_settle(difference: Difference, confidence: float, tests: int) -> float:
    """About how many trials find a difference of the observed size four times in five, among `tests`."""
    error = (difference.high - difference.low) / 2 / -special.ndtri(tail(confidence))
    if not (difference.estimate and math.isfinite(difference.estimate) and 0 < error < math.inf):
        return np.nan
    needed = (special.ndtri(_POWER) - special.ndtri(tail(confidence) / tests)) * error / difference.estimate
    count = max(difference.n * needed**2, difference.n + 1)
    digit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / digit) * digit


def verdict(low: float, high: float, margin: float, is_significant: bool, direction: str | None) -> str:
    """Judges a difference's interval as equivalent, undecided, better or worse.

    `direction` says whether the min or the max is better. Without it, the last two are higher and lower.
    """
    if -margin < low and high < margin:
        return "equivalent"
    if not is_significant or not (low > 0 or high < 0):
        return "undecided"
    if direction is None:
        return "higher" if low > 0 else "lower"
    return "better" if (low > 0) == (direction == "max") else "worse"
