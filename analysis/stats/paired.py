"""Differences between two methods that met the same random numbers, trial by trial."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mppilab.analysis.stats.means import as_sample, bounded_mean_interval, mean_interval, no_data, notes, tail
from mppilab.study.errors import InputError

RESAMPLES = 2000

Horizons = tuple[float, float]

_NO_HORIZONS = (math.inf, math.inf)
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


def _sign_flip_p(steps: np.ndarray) -> float:
    """Exact, for differences of −2 … 2, when each trial's two results could as well have been swapped."""
    singles, doubles = (int(np.sum(np.abs(steps) == size)) for size in (1, 2))
    ups = np.arange(doubles + 1)
    # P(total ≥ |observed|): over the doubles that go up, the singles that must then go up.
    needed = np.ceil((abs(steps.sum()) - 2 * (2 * ups - doubles) + singles) / 2)
    return min(2 * float(stats.binom.pmf(ups, doubles, 0.5) @ stats.binom.sf(needed - 1, singles, 0.5)), 1.0)


def paired_rates(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Difference:
    """For true-or-false results: an adjusted interval on the differences, and McNemar's exact test."""
    a, b = _pairs(first, second)
    if not np.isin([a, b], (0, 1)).all():
        raise InputError("paired rates need results that are true or false (1 or 0).")
    interval = bounded_mean_interval(a - b, (-1, 1), confidence)._replace(method="Agresti-Coull; exact McNemar")
    return Difference(*interval, _sign_flip_p(a - b) if len(a) else np.nan)


def paired_scores(first: ArrayLike, second: ArrayLike, size: float, confidence: float = 0.95) -> Difference:
    """For results of −size, 0 or size, such as terminal costs, with an exact permutation test."""
    a, b = _pairs(first, second)
    if not np.isin([a, b], (-size, 0, size)).all():
        raise InputError(f"paired scores must each be {-size:g}, 0 or {size:g}.")
    interval = bounded_mean_interval(a - b, (-2 * size, 2 * size), confidence)
    interval = interval._replace(method="Agresti-Coull; exact sign flip")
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


def from_resamples(
    first: np.ndarray, second: np.ndarray, n: int, confidence: float, horizons: Horizons = _NO_HORIZONS
) -> Difference:
    """Hesterberg's (2015) expanded percentile interval. Each side is its estimate, then its resampled values.

    A value of ∞ is known only to exceed that side's horizon, which leaves one end of the difference open.
    """
    method, capped = "paired bootstrap", (np.minimum(first, horizons[0]), np.minimum(second, horizons[1]))
    with np.errstate(invalid="ignore"):
        lowest = np.nan_to_num(capped[0] - second, nan=-np.inf, posinf=np.inf, neginf=-np.inf)[1:]
        highest = np.nan_to_num(first - capped[1], nan=np.inf, posinf=np.inf, neginf=-np.inf)[1:]
        estimate = float(capped[0][0] - capped[1][0])
    if np.isinf(first[0]) and np.isinf(second[0]):
        return Difference(np.nan, -np.inf, np.inf, n, method, "neither gets there within the horizon", np.nan)
    if n < 2:
        return Difference(estimate, -np.inf, np.inf, n, method, "too few trials for an interval", np.nan)
    widening = math.sqrt(n / (n - 1))
    side = float(special.ndtr(widening * special.stdtrit(n - 1, tail(confidence))))
    low, high = np.quantile(lowest, side, method="lower"), np.quantile(highest, 1 - side, method="higher")
    score = min(_normal_score(lowest), _normal_score(-highest), 0.0)
    note = notes(
        "one does not get there within the horizon, so the estimate is the least that the gap can be"
        * bool(np.isinf(first[0] - second[0])),
        "every resample agrees, and a rare other result cannot be ruled out" * bool(low == high),
        "too few trials to resample; may cover too little" * (n < _FEWEST_TO_RESAMPLE),
    )
    p_value = max(float(2 * special.stdtr(n - 1, score / widening)), 2 * 0.5**n)
    return Difference(estimate, float(low), float(high), n, method, note, p_value)


def _normal_score(resampled: np.ndarray) -> float:
    """Of the share that is not above zero. Beyond the resamples' reach it extrapolates from their spread."""
    crossing = int(np.sum(resampled <= 0))
    score = float(special.ndtri((crossing + 1) / (len(resampled) + 2)))
    if crossing or not np.isfinite(resampled).all():
        return score
    return score - float(resampled.min() / resampled.std()) if resampled.std() else -np.inf


def paired_statistic(
    first: ArrayLike,
    second: ArrayLike,
    statistic: Callable[[np.ndarray], np.ndarray],
    confidence: float = 0.95,
    horizons: Horizons = _NO_HORIZONS,
) -> Difference:
    """For any `statistic` that reduces the last axis, by resampling whole trials with a fixed seed.

    For times, `horizons` gives what a value of ∞ is known to exceed on each side.
    """
    a, b = _pairs(first, second)
    kept = ~(np.isnan(a) | np.isnan(b))
    pair, n = np.stack([a[kept], b[kept]]), int(kept.sum())
    if n == 0:
        return Difference(*no_data("paired bootstrap"), np.nan)
    generator, batch = np.random.default_rng(0), int(np.clip(2_000_000 // n, 1, RESAMPLES))
    picks = (generator.integers(n, size=(batch, n)) for _ in range(-(-RESAMPLES // batch)))
    with np.errstate(invalid="ignore"):
        values = np.hstack([statistic(pair[:, None]), *(statistic(pair[:, each]) for each in picks)])
    result = from_resamples(values[0], values[1], n, confidence, horizons)
    return result._replace(note=notes(f"{len(kept) - n} of {len(kept)} values are NaN" * (n < len(kept)), result.note))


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
    if not (difference.estimate and math.isfinite(difference.estimate) and 0 < error < math.inf):
        return np.nan
    needed = (special.ndtri(_POWER) - special.ndtri(tail(confidence) / tests)) * error / difference.estimate
    count = max(difference.n * needed**2, difference.n + 1)
    digit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / digit) * digit
