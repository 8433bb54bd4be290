"""The share of a result's variance that one input explains alone: Sobol's first-order index, from given trials.

The input's range is cut into bins of equal counts, as in Plischke, Borgonovo and Smith (2013), so an effect of any
shape shows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mppilab.analysis.stats.means import tail

FEWEST_TRIALS = 20

_TESTED_BINS = (3, 12, 48)  # few find a broad effect, and many a narrow one
_TRIALS_A_BIN = 10
_FEW_IN_A_BIN = 5  # telling trials, below which shuffles are simulated
_SHUFFLES, _OUTLIERS = 20_000, 48


class Share(NamedTuple):
    share: float
    low: float
    high: float
    p_value: float


def binned(order: np.ndarray, ordered: np.ndarray, bins: int) -> np.ndarray:
    """Each trial's bin, from the order that sorts the input and the sorted input. Equal values share one."""
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    if len(starts) >= bins:
        wanted = np.arange(1, bins) * len(order) / bins
        starts = np.unique(starts[np.minimum(np.searchsorted(starts, wanted), len(starts) - 1)])
    found = np.empty(len(order), np.intp)
    found[order] = np.repeat(np.arange(len(starts) + 1), np.diff(starts, prepend=0, append=len(order)))
    return found


def _simulated_p(counts: np.ndarray, scores: np.ndarray, between: float) -> float:
    """The p-value from simulated shuffles.

    In those, the most outlying trials fall into bins at random, and the rest add normal noise.
    """
    generator, shares, count = np.random.default_rng(0), counts / len(scores), min(len(scores) // 5, _OUTLIERS)
    rest, outliers = np.split(scores[np.argpartition(np.abs(scores - np.median(scores)), -count)], [-count])
    sums = generator.normal(0, rest.std() * np.sqrt(len(rest) * shares), (_SHUFFLES, len(counts)))
    for excess in filter(None, outliers - rest.mean()):
        sums[np.arange(_SHUFFLES), generator.choice(len(counts), _SHUFFLES, p=shares)] += excess
    sums -= shares * sums.sum(axis=1, keepdims=True)
    return float(np.mean((sums**2 / counts).sum(axis=1) >= between * (1 - 1e-6)))


def _p_value(bins: np.ndarray, scores: np.ndarray, skew: float) -> float:
    """The p-value of the variance between the bins, against shuffled trials. `scores` have mean 0 and variance 1.

    It comes from a gamma law with the shuffles' first three moments, since an F test finds too much in rare events.
    Where a few trials decide it, that is too smooth, and a small value must stand up to a simulation.
    """
    counts, n = np.bincount(bins), len(bins)
    between, freedom = (np.bincount(bins, scores) ** 2 / counts).sum(), len(counts) - 1
    squares = scores**2
    unevenness, kurtosis = (n / counts).sum(), np.mean(fourth := squares**2)
    variance = 2 * freedom * (1 - kurtosis / n) + kurtosis / n * (unevenness - len(counts) ** 2)
    third = 8 * freedom + 4 * skew**2 / n * (unevenness - 3 * len(counts) + 2)
    third += np.mean(fourth * squares) / n**2 * max(((n / counts) ** 2).sum() - len(counts) ** 3, 0)
    scale = third / (2 * variance)
    shape = variance / scale**2
    p = float(special.gammaincc(shape, max((between - freedom * n / (n - 1)) / scale + shape, 0)))
    is_sparse = counts.min() / kurtosis < _FEW_IN_A_BIN
    return max(p, _simulated_p(counts, scores, between)) if is_sparse and p < 0.1 else p


def _residuals(bins: np.ndarray, x: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, int]:
    """The scores' residuals from a straight line in each bin, and how many parameters those lines have."""
    counts, some = np.bincount(bins), np.empty(bins.max() + 1)
    some[bins] = x
    x = x - some[bins]  # exactly 0 where a bin has one value
    x, y = (each - (np.bincount(bins, each) / counts)[bins] for each in (x, scores))
    spread = np.bincount(bins, x * x)
    slopes = np.divide(np.bincount(bins, x * y), spread, out=np.zeros(len(counts)), where=spread > 0)
    return y - slopes[bins] * x, len(counts) + int((spread > 0).sum())


def first_order_share(x: np.ndarray, y: np.ndarray, confidence: float = 0.95, is_ordered: bool = True) -> Share:
    """Var E[y | x] / Var y, of finite values that both vary. Unless `is_ordered`, x only names groups."""
    n, order = len(y), np.argsort(x)
    x, scores, ordered = x.astype(float), (y - y.mean()) / y.std(), x[order]
    # A rare event has as much to tell as its count, which is about this.
    skew, telling = float(np.mean(np.abs(scores) * scores**2)), n / np.mean((scores**2) ** 2)
    sizes = [each for each in _TESTED_BINS if each == _TESTED_BINS[0] or 2 * each <= telling] if is_ordered else [n]
    tests = {(bins := binned(order, ordered, size)).max(): bins for size in sizes}
    p_value = min(len(tests) * min(_p_value(bins, scores, skew) for bins in tests.values()), 1)

    bins = binned(order, ordered, min(math.isqrt(n), n // _TRIALS_A_BIN) if is_ordered else n)
    residuals, fitted = _residuals(bins, x, scores)
    if fitted >= n:  # a group for each trial
        return Share(math.nan, 0.0, 1.0, 1.0)
    squares = residuals**2 * (n - 1) / (n - fitted)  # less what the lines gain by chance
    share = 1 - squares.mean()
    # The delta method's variance vanishes with the share, where the lines' own luck remains.
    variance = np.var(squares - (1 - share) * scores**2) / n + 2 * fitted * (1 - max(share, 0)) / (n - fitted) ** 2
    margin = -special.ndtri(tail(confidence)) * math.sqrt(variance)
    share, low, high = np.clip([share, share - margin, max(share, 0) + margin], 0, 1).tolist()
    return Share(share, low, high, p_value)
