"""Paired differences of any statistic, by resampling whole trials with a fixed seed."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mppilab.analysis.stats.arguments import Statistic, as_array, as_pairs, over_last_axis
from mppilab.analysis.stats.means import no_data, notes, tail
from mppilab.analysis.stats.paired import Difference
from mppilab.study.errors import InputError

RESAMPLES = 2000

Horizons = tuple[float, float]

_METHOD = "paired bootstrap"
_NO_HORIZONS = (math.inf, math.inf)
_FEWEST_TO_RESAMPLE = 100
_FEWEST_DECIDING = 15
_JACKKNIFE_GROUPS = 400
_VALUES_AT_A_TIME = 2_000_000


def from_resamples(
    first: np.ndarray, second: np.ndarray, n: int, confidence: float, horizons: Horizons, slack: Horizons = (0, 0)
) -> Difference:
    """Hesterberg's (2015) expanded percentile interval. Each side is its estimate, then its resampled values.

    A value of ∞ is known only to exceed that side's horizon, which leaves one end of the difference open.
    A recorded time may have come earlier by that side's `slack`.
    """
    capped = np.minimum(first, horizons[0]), np.minimum(second, horizons[1])
    with np.errstate(invalid="ignore"):
        lowest = np.nan_to_num(capped[0] - slack[0] - second, nan=-np.inf, posinf=np.inf, neginf=-np.inf)[1:]
        highest = np.nan_to_num(first - capped[1] + slack[1], nan=np.inf, posinf=np.inf, neginf=-np.inf)[1:]
        estimate = float(capped[0][0] - capped[1][0])
    if np.isinf(first[0]) and np.isinf(second[0]):
        return Difference(np.nan, -np.inf, np.inf, n, _METHOD, "neither gets there within the horizon", np.nan)
    if n < 2:
        return Difference(estimate, -np.inf, np.inf, n, _METHOD, "too few trials for an interval", np.nan)
    widening = math.sqrt(n / (n - 1))
    side = float(special.ndtr(widening * special.stdtrit(n - 1, tail(confidence))))
    low, high = np.quantile(lowest, side, method="lower"), np.quantile(highest, 1 - side, method="higher")
    score = min(_normal_score(lowest), _normal_score(-highest), 0.0)
    note = notes(
        "one does not get there within the horizon, so the estimate is the least that the gap can be"
        if np.isinf(first[0] - second[0])
        else "",
        "every resample agrees, and a rare other result cannot be ruled out" if low == high else "",
        "too few trials to resample; may cover too little" if n < _FEWEST_TO_RESAMPLE else "",
    )
    p_value = max(float(2 * special.stdtr(n - 1, score / widening)), 2 * 0.5**n)
    return Difference(estimate, float(low), float(high), n, _METHOD, note, p_value)


def _normal_score(resampled: np.ndarray) -> float:
    """The normal score of the share of resamples that are not above zero.

    Beyond the resamples' reach, it extrapolates from their spread.
    """
    crossing = int(np.sum(resampled <= 0))
    score = float(special.ndtri((crossing + 1) / (len(resampled) + 2)))
    if crossing or not np.isfinite(resampled).all():
        return score
    return score - float(resampled.min() / resampled.std()) if resampled.std() else -np.inf


def batches(count: int, n: int) -> Iterator[np.ndarray]:
    size = max(_VALUES_AT_A_TIME // n, 1)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def _deciding_trials(pair: np.ndarray, statistic: Statistic) -> float:
    """How many trials the difference in effect rests on, from what leaving each out does to it."""
    n = pair.shape[1]
    left_out = -(-n // _JACKKNIFE_GROUPS)
    kept = ((groups[:, None] * left_out + np.arange(left_out, n)) % n for groups in batches(math.ceil(n / left_out), n))
    differences = np.subtract(*np.hstack([statistic(pair[:, each]) for each in kept]))
    if not np.isfinite(differences).all() or np.ptp(differences) <= 1e-9 * np.abs(differences).max():
        return math.inf
    influence = (differences - differences.mean()) / differences.std()
    return float(np.sum(influence**2) ** 2 / np.sum(influence**4))


def _swap_p(pair: np.ndarray, statistic: Statistic, observed: float) -> float:
    """How often swapping the two results of random trials gives as large a difference."""
    generator, n, as_large = np.random.default_rng(0), pair.shape[1], 0
    for batch in batches(RESAMPLES, n):
        swapped = np.where(generator.random((len(batch), n)) < 0.5, pair[:, None], pair[::-1, None])
        as_large += int(np.sum(~(np.abs(np.subtract(*statistic(swapped))) < abs(observed) * (1 - 1e-9))))
    return (as_large + 1) / (RESAMPLES + 1)


def resampled_difference(
    first: ArrayLike,
    second: ArrayLike,
    statistic: Statistic,
    confidence: float,
    horizons: Horizons = _NO_HORIZONS,
    slack: Horizons = (0, 0),
    doubt: Callable[[np.ndarray], str] = lambda _: "",
) -> Difference:
    """The paired bootstrap of a statistic's difference.

    `doubt` gives the warning that the statistic of one sample would carry.
    """
    tail(confidence)
    a, b, unpaired = as_pairs(first, second)
    kept = ~(np.isnan(a) | np.isnan(b))
    pair, n = np.stack([a[kept], b[kept]]), int(kept.sum())
    if n == 0:
        return Difference(*no_data(_METHOD), np.nan)
    generator = np.random.default_rng(0)
    picks = (generator.integers(n, size=(len(batch), n)) for batch in batches(RESAMPLES, n))
    with np.errstate(invalid="ignore"):
        statistic = over_last_axis(statistic, np.stack([pair, pair[::-1], pair], axis=1))
        values = np.hstack([statistic(pair[:, None]), *(statistic(pair[:, each]) for each in picks)])
        result = from_resamples(values[0], values[1], n, confidence, horizons, slack)
        warning = doubt(pair[0]) or doubt(pair[1])
        if not warning and n > 2 and _deciding_trials(pair, statistic) < min(_FEWEST_DECIDING, n / 6):
            warning = "too few trials decide this difference; may cover too little"
        # A resample holds nothing beyond what was seen, which makes a thin tail look certain.
        if warning and np.isfinite(values[:, 0]).all() and np.isfinite(result.p_value):
            p_value = max(result.p_value, _swap_p(pair, statistic, result.estimate))
            result = result._replace(p_value=p_value, method=f"{_METHOD}; swap test")
    missing = f"{len(kept) - n} of {len(kept)} values are NaN" if n < len(kept) else ""
    return result._replace(note=notes(unpaired, missing, result.note, warning))


def paired_statistic(
    first: ArrayLike,
    second: ArrayLike,
    statistic: Statistic,
    confidence: float = 0.95,
    horizons: Horizons = _NO_HORIZONS,
) -> Difference:
    """Compares any statistic of two samples on the same trials, by a paired bootstrap with a fixed seed.

    Args:
        first: A number for each trial, (trials,). A pair with a NaN is left out, with a note.
        second: The other side's results in the same trials. Two pandas or xarray inputs are paired by label, and others
            by position.
        statistic: A function from a sample to one number, such as `numpy.median`. One that reduces the last axis, or
            takes an `axis`, is the fastest.
        confidence: The interval's level, between 0 and 1.
        horizons: For times in which ∞ means "never": what such a time is known to exceed, on each side.

    Returns:
        The first sample's statistic minus the second's.

    Raises:
        InputError: If the two cannot be paired, `statistic` does not give one number, or `horizons` is not two numbers.
    """
    if (ends := as_array(horizons, "the horizons")).shape != (2,) or np.isnan(ends).any():
        raise InputError(f"the horizons must be two numbers, one for each side, not {horizons!r}.")
    return resampled_difference(first, second, statistic, confidence, horizons)
