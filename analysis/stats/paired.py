"""Differences between two methods that met the same random numbers, trial by trial."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mppilab.study.errors import InputError
from mppilab.study.intervals import Interval, as_sample, mean_interval, no_data, notes, tail

RESAMPLES = 2000

_POWER = 0.8
_FEWEST_TO_RESAMPLE = 100


class Difference(NamedTuple):
    """The first minus the second, with a two-sided p-value for there being none."""

    estimate: float
    low: float
    high: float
    n: int
    method: str
    note: str
    p_value: float


def _pairs(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = as_sample(first), as_sample(second)
    if len(a) != len(b):
        raise InputError(f"paired samples need one value for each trial, and these have {len(a)} and {len(b)}.")
    return a, b


def _bounded_difference(differences: np.ndarray, reach: float, confidence: float, method: str) -> Interval:
    """Bonett and Price (2012): a normal interval after one imagined difference at each of ±reach."""
    z = -special.ndtri(tail(confidence))
    if not len(differences):
        return no_data(method)
    padded, mean = np.append(differences, [-reach, reach]), float(differences.mean())
    margin = z * padded.std() / np.sqrt(len(padded))
    low, high = np.clip([min(padded.mean() - margin, mean), max(padded.mean() + margin, mean)], -reach, reach)
    return Interval(mean, float(low), float(high), len(differences), method)


def _sign_flip_p(steps: np.ndarray) -> float:
    """Exact, for differences of −2 … 2, when each trial's two results could as well have been swapped."""
    singles, doubles = (int(np.sum(np.abs(steps) == size)) for size in (1, 2))
    ups = np.arange(doubles + 1)
    # P(total ≥ |observed|): over the doubles that go up, the singles that must then go up.
    needed = np.ceil((abs(steps.sum()) - 2 * (2 * ups - doubles) + singles) / 2)
    return min(2 * float(stats.binom.pmf(ups, doubles, 0.5) @ stats.binom.sf(needed - 1, singles, 0.5)), 1.0)


def paired_rates(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Difference:
    """For true-or-false results: Bonett and Price's interval, and McNemar's exact test."""
    a, b = _pairs(first, second)
    if not np.isin([a, b], (0, 1)).all():
        raise InputError("paired rates need results that are true or false (1 or 0).")
    interval = _bounded_difference(a - b, 1, confidence, "Bonett-Price; exact McNemar")
    return Difference(*interval, _sign_flip_p(a - b) if len(a) else np.nan)


def paired_scores(first: ArrayLike, second: ArrayLike, size: float, confidence: float = 0.95) -> Difference:
    """For results of −size, 0 or size, such as terminal costs, with an exact permutation test."""
    a, b = _pairs(first, second)
    if not np.isin([a, b], (-size, 0, size)).all():
        raise InputError(f"paired scores must each be {-size:g}, 0 or {size:g}.")
    interval = _bounded_difference(a - b, 2 * size, confidence, "Bonett-Price; exact sign flip")
    return Difference(*interval, _sign_flip_p(np.round((a - b) / size)) if len(a) else np.nan)


def paired_means(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Difference:
    """Student's t interval and test on the differences."""
    with np.errstate(invalid="ignore"):
        differences = np.subtract(*_pairs(first, second))
    interval = mean_interval(differences, confidence)._replace(method="paired t")
    finite = differences[np.isfinite(differences)]
    if len(finite) < 2:
        return Difference(*interval, np.nan)
    if finite.min() == finite.max():  # t is undefined, and the sign test is exact
        return Difference(*interval, min(2 * 0.5 ** np.count_nonzero(finite), 1.0))
    t = finite.mean() / stats.sem(finite)
    return Difference(*interval, float(2 * special.stdtr(len(finite) - 1, -abs(t))))


def from_resamples(estimate: float, resampled: np.ndarray, n: int, confidence: float) -> Difference:
    """Hesterberg's (2015) expanded percentile interval. A resample that is NaN counts against both ends."""
    method = "paired bootstrap"
    if n < 2:
        return Difference(estimate, -np.inf, np.inf, n, method, "too few trials for an interval", np.nan)
    widening = math.sqrt(n / (n - 1))
    side = float(special.ndtr(widening * special.stdtrit(n - 1, tail(confidence))))
    lowest, highest = (np.where(np.isnan(resampled), end, resampled) for end in (-np.inf, np.inf))
    low, high = np.quantile(lowest, side, method="lower"), np.quantile(highest, 1 - side, method="higher")
    share = min((min(np.sum(lowest <= 0), np.sum(highest >= 0)) + 1) / (len(resampled) + 1), 0.5)
    p_value = float(2 * special.stdtr(n - 1, special.ndtri(share) / widening))
    note = "too few trials to resample; may cover too little" * (n < _FEWEST_TO_RESAMPLE)
    return Difference(estimate, float(low), float(high), n, method, note, p_value)


def paired_statistic(
    first: ArrayLike, second: ArrayLike, statistic: Callable[[np.ndarray], np.ndarray], confidence: float = 0.95
) -> Difference:
    """For any `statistic` that reduces the last axis, by resampling whole trials with a fixed seed."""
    a, b = _pairs(first, second)
    kept = ~(np.isnan(a) | np.isnan(b))
    a, b, n = a[kept], b[kept], int(kept.sum())
    if n == 0:
        return Difference(*no_data("paired bootstrap"), np.nan)
    generator, batch = np.random.default_rng(0), int(np.clip(4_000_000 // n, 1, RESAMPLES))
    with np.errstate(invalid="ignore"):
        picks = (generator.integers(n, size=(batch, n)) for _ in range(-(-RESAMPLES // batch)))
        resampled = np.concatenate([statistic(a[each]) - statistic(b[each]) for each in picks])
        result = from_resamples(float(statistic(a) - statistic(b)), resampled, n, confidence)
    return result._replace(note=notes(f"{len(kept) - n} pairs have a NaN" * (n < len(kept)), result.note))


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's adjusted p-values. A NaN is no test, and stays NaN."""
    p = as_sample(p_values)
    order = np.argsort(p)[: np.sum(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def trials_to_settle(difference: Difference, confidence: float, tests: int) -> float:
    """About how many trials find a difference of the observed size four times in five, among `tests`."""
    error = (difference.high - difference.low) / 2 / -special.ndtri(tail(confidence))
    if not (difference.estimate and math.isfinite(difference.estimate) and math.isfinite(error)):
        return np.nan
    needed = (special.ndtri(_POWER) - special.ndtri(tail(confidence) / tests)) * error / difference.estimate
    count = max(difference.n * needed**2, difference.n + 1)
    digit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / digit) * digit
