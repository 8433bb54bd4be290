"""Differences between two independent samples. Their `n` is that of the smaller."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from mppilab.analysis.stats.arguments import Statistic
from mppilab.analysis.stats.means import finite_sample, mean_interval, no_data, notes, rate_interval, tail
from mppilab.analysis.stats.paired import Difference
from mppilab.analysis.stats.resampling import RESAMPLES, batches, from_resamples


def _finite(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    return finite_sample(first)[0], finite_sample(second)[0], finite_sample(np.append(first, second))[1]


def _sizes(first: np.ndarray, second: np.ndarray) -> str:
    return f"{len(first):,} trials against {len(second):,}" if len(first) != len(second) else ""


def unpaired_rates(first: np.ndarray, second: np.ndarray, confidence: float) -> Difference:
    """Newcombe's (1998) interval from the two rates' own, and Fisher's exact test."""
    *samples, note = _finite(first, second)
    if not (n := min(map(len, samples))):
        return Difference(*no_data("Newcombe"), np.nan)
    counts = [(int(np.sum(each)), len(each)) for each in samples]
    a, b = (rate_interval(*each, confidence) for each in counts)
    estimate = a.estimate - b.estimate
    low = estimate - math.hypot(a.estimate - a.low, b.high - b.estimate)
    high = estimate + math.hypot(a.high - a.estimate, b.estimate - b.low)
    p_value = float(stats.fisher_exact([[hits, size - hits] for hits, size in counts]).pvalue)
    return Difference(estimate, low, high, n, "Newcombe; exact Fisher", notes(_sizes(*samples), note), p_value)


def unpaired_means(first: np.ndarray, second: np.ndarray, confidence: float) -> Difference:
    """Welch's interval and test, which allow the two spreads to differ."""
    (a, b, note), method = _finite(first, second), "Welch t"
    if not (n := min(len(a), len(b))):
        return Difference(*no_data(method), np.nan)
    estimate = float(a.mean() - b.mean())
    note = notes(_sizes(a, b), note, mean_interval(a).note, mean_interval(b).note)
    if n == 1:
        return Difference(estimate, -np.inf, np.inf, n, method, note, np.nan)
    if np.ptp(a) == np.ptp(b) == 0:  # t is undefined, and only two of all the splits are as uneven
        estimate = float(a[0] - b[0])
        p_value = min(2 / special.comb(len(a) + len(b), n), 1.0) if estimate else 1.0
        return Difference(estimate, estimate, estimate, n, method, note, float(p_value))
    variances, sizes = np.array([a.var(ddof=1) / len(a), b.var(ddof=1) / len(b)]), np.array([len(a), len(b)])
    error, freedom = math.sqrt(variances.sum()), 1 / np.sum((variances / variances.sum()) ** 2 / (sizes - 1))
    margin = float(-special.stdtrit(freedom, tail(confidence)) * error)
    p_value = float(2 * special.stdtr(freedom, -abs(estimate) / error))
    return Difference(estimate, estimate - margin, estimate + margin, n, method, note, p_value)


def _resampled(sample: np.ndarray, statistic: Statistic, generator: np.random.Generator) -> np.ndarray:
    """The estimate, and then its resampled values."""
    picks = (generator.integers(len(sample), size=(len(each), len(sample))) for each in batches(RESAMPLES, len(sample)))
    return np.hstack([statistic(sample[None]), *(statistic(sample[each]) for each in picks)])


def _shuffle_p(first: np.ndarray, second: np.ndarray, statistic: Statistic, observed: float) -> float:
    """How often dealing all the values out anew gives as large a difference."""
    generator, both, as_large = np.random.default_rng(0), np.append(first, second), 0
    for batch in batches(RESAMPLES, len(both)):
        dealt = generator.permuted(np.tile(both, (len(batch), 1)), axis=1)
        differences = statistic(dealt[:, : len(first)]) - statistic(dealt[:, len(first) :])
        as_large += int(np.sum(~(np.abs(differences) < abs(observed) * (1 - 1e-9))))
    return (as_large + 1) / (RESAMPLES + 1)


def unpaired_statistic(
    first: np.ndarray, second: np.ndarray, statistic: Statistic, confidence: float, doubt: Callable[[np.ndarray], str]
) -> Difference:
    """The bootstrap of a statistic's difference, with each side resampled by itself.

    `doubt` gives the warning that the statistic of one sample would carry.
    """
    a, b = (np.sort(each[~np.isnan(each)]) for each in (first, second))  # so that their order changes nothing
    if not (n := min(len(a), len(b))):
        return Difference(*no_data("unpaired bootstrap"), np.nan)
    generator, total = np.random.default_rng(0), len(first) + len(second)
    with np.errstate(invalid="ignore"):
        values = [_resampled(each, statistic, generator) for each in (a, b)]
        result = from_resamples(values[0], values[1], n, confidence, (math.inf, math.inf))
        result = result._replace(method="unpaired bootstrap")
        # A resample holds nothing beyond what was seen, which makes a thin tail look certain.
        if ((warning := doubt(a) or doubt(b)) or result.note) and np.isfinite([result.estimate, result.p_value]).all():
            p_value = max(result.p_value, _shuffle_p(a, b, statistic, result.estimate))
            result = result._replace(p_value=p_value, method="unpaired bootstrap; permutation test")
    missing = f"{total - len(a) - len(b)} of {total} values are NaN" if len(a) + len(b) < total else ""
    return result._replace(note=notes(_sizes(a, b), missing, result.note, warning))
