"""Confidence sequences: intervals that hold at every number of trials at once, so that a run may stop on them.

Each bets against a possible value of the mean. If that value is the true one the bets are fair, and by Ville's
inequality the wealth ever reaches 1 / α with a probability of at most α. So an interval holds the values against
which the wealth is still below that, and one over the wealth is a p-value.

The wealth is an average over fixed bets. It depends on neither the order of the trials nor the margin, so a reader of
a store finds the same interval as the run that stopped on it.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mppilab.analysis.stats.arguments import Bounds
from mppilab.analysis.stats.distribution import quantile_interval
from mppilab.analysis.stats.means import (
    TOO_SKEWED,
    Interval,
    finite_sample,
    mean_interval,
    no_data,
    notes,
    tail,
    unseen_shift,
)
from mppilab.analysis.stats.paired import Difference

BETTING, T_MIXTURE = "betting sequence", "t sequence"
NEVER_VARIED = "every value is the same, and a rare other one cannot be ruled out"
OUT_OF_BOUNDS = "some values lie outside the bounds, so those are not used"

# The shares of its wealth that each bettor stakes. They are spread as Jeffreys' prior is, with many near 0 for small
# differences and many near 1 for rare events.
_STAKES = np.sin(np.pi / 2 * (np.arange(64) + 0.5) / 64) ** 2
_EFFECT_PRECISION = 10.0  # the t mixture expects effects of about 1 / sqrt(10) standard deviations
_FEW_VALUES = 5  # as the differences of terminal costs have
_ROUNDING = 1e-9  # of a value's size: a smaller spread is no variation


class _Tally(NamedTuple):
    """A sample of values in [0, 1], as its distinct values and how often each came."""

    values: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, sample: np.ndarray, bounds: Bounds) -> "_Tally":
        values, counts = np.unique(sample, return_counts=True)
        scaled = np.clip((values - bounds[0]) / (bounds[1] - bounds[0]), 0, 1)
        return cls(tuple(scaled.tolist()), tuple(counts.tolist()))

    @property
    def mirrored(self) -> "_Tally":
        return _Tally(tuple(1 - value for value in self.values), self.counts)


def log_wealth(values: np.ndarray, counts: np.ndarray, mean: float) -> np.ndarray:
    """The log of the wealth from betting that values in [0, 1] have a mean above `mean`.

    This is Waudby-Smith and Ramdas's diversified Kelly. `values` is (levels,), and `counts` is (..., levels), with how
    often each came. The result is (...).
    """
    logs = counts @ np.log1p(np.outer(values / mean - 1, _STAKES))
    most = logs.max(axis=-1)
    return most + np.log(np.exp(logs - most[..., None]).sum(axis=-1) / len(_STAKES))


def _lower_limit(tally: _Tally, side: float) -> float:
    values, counts, least = np.array(tally.values), np.array(tally.counts, float), 1e-15

    def excess(log_mean: float) -> float:
        return float(log_wealth(values, counts, math.exp(log_mean))) + math.log(side)

    mean = values @ counts / counts.sum()
    # Hoeffding's width brackets the limit closely, which halves the search.
    near = mean - 2 * math.sqrt((math.log(len(_STAKES)) - math.log(side)) / counts.sum())
    start = next((each for each in (near, least) if least <= each < mean and excess(math.log(each)) > 0), None)
    return 0.0 if start is None else math.exp(optimize.brentq(excess, math.log(start), math.log(mean), xtol=1e-11))


_remembered_limit = functools.lru_cache(maxsize=1 << 14)(_lower_limit)  # the pairs of a race of rates are often alike


def _by_betting(sample: np.ndarray, bounds: Bounds, side: float) -> tuple[float, float, float]:
    """The lower and the upper limit of a bounded mean, and the two-sided p-value for a mean of 0."""
    tally, width = _Tally.of(sample, bounds), bounds[1] - bounds[0]
    limit = _remembered_limit if len(tally.values) <= _FEW_VALUES else _lower_limit
    low, high = bounds[0] + width * limit(tally, side), bounds[1] - width * limit(tally.mirrored, side)
    towards, zero = (tally, -bounds[0] / width) if sample.mean() > 0 else (tally.mirrored, bounds[1] / width)
    wealth = log_wealth(np.array(towards.values), np.array(towards.counts), max(zero, 1e-15))
    return low, high, 2 * math.exp(-max(float(wealth), math.log(2)))


def _by_t_mixture(sample: np.ndarray, side: float, unseen: float) -> tuple[float, float, float]:
    """The two limits and the p-value of a mean, from Lai's mixture over the effect size.

    That is exact for normal values of any variance. The interval is made `unseen` wider on each side.
    """
    n, mean, variance = len(sample), float(sample.mean()), float(sample.var())
    weight = n / (n + _EFFECT_PRECISION)
    # At a distance d from the sample's mean, with f = d² / (variance + d²), the wealth is
    # sqrt(1 − weight) / (1 − weight × f)^(n / 2). The limits are where that is 1 / (2 × side).
    share = -math.expm1((2 * math.log(2 * side) + math.log1p(-weight)) / n) / weight
    radius = math.sqrt(variance * share / (1 - share)) + unseen if share < 1 else math.inf
    distance = max(abs(mean) - unseen, 0)
    wealth = (math.log1p(-weight) - n * math.log1p(-weight * distance**2 / (variance + distance**2))) / 2
    return mean - radius, mean + radius, math.exp(-max(wealth, 0))


def _of_mean(values: np.ndarray, confidence: float, bounds: Bounds | None, unseen: float, reach: float) -> Difference:
    """A mean's sequence: by betting if the values have bounds, and otherwise by the t mixture.

    `reach` is how far from the rest an unmet value is taken to lie, if the sample has not varied.
    """
    side, (sample, note) = tail(confidence), finite_sample(values)
    if not len(sample):
        nothing = no_data(BETTING if bounds else T_MIXTURE)
        return Difference(*nothing._replace(note=note or nothing.note), np.nan)
    mean, least, most = float(sample.mean()), sample.min(), sample.max()
    if bounds:
        low, high, p_value = _by_betting(sample, bounds, side)
        return Difference(mean, low, high, len(sample), BETTING, note, p_value)
    if len(sample) == 1:
        low, high, p_value, warning = -math.inf, math.inf, 1.0, "one trial gives no interval"
    elif most - least > _ROUNDING * max(abs(mean), reach):
        low, high, p_value = _by_t_mixture(sample, side, unseen)
        warning = mean_interval(sample).note
    elif reach := max(reach, unseen * len(sample)):
        low, high, p_value = _by_betting(np.full(len(sample), mean), (mean - reach, mean + reach), side)
        warning = NEVER_VARIED
    else:
        low, high, p_value, warning = mean, mean, 1.0, NEVER_VARIED
    return Difference(mean, low, high, len(sample), T_MIXTURE, notes(note, warning), p_value)


def _unseen(samples: tuple[np.ndarray, ...], rare_bounds: Bounds | None) -> float:
    return max(unseen_shift(each, rare_bounds, 0.95) for each in samples) if rare_bounds else 0.0


def _usable(bounds: Bounds | None, samples: tuple[np.ndarray, ...]) -> tuple[Bounds | None, str]:
    """The bounds if they hold every finite value, and otherwise a note.

    A user's bounds may be wrong, and where pooled labels lack values, a trial's linear term may lie beyond a rate's.
    """
    values = finite_sample(np.concatenate(samples))[0]
    return (None, OUT_OF_BOUNDS) if bounds and ((values < bounds[0]) | (values > bounds[1])).any() else (bounds, "")


def mean_sequence(
    values: np.ndarray, confidence: float, bounds: Bounds | None = None, rare_bounds: Bounds | None = None
) -> Interval:
    """A mean's interval that holds at every number of trials.

    With `bounds` it assumes nothing more. Without, it takes the mean to be nearly normal, and warns of a skew.

    Args:
        values: (trials,). Those that are not finite are left out.
        confidence: The probability that the interval holds the mean at every number of trials.
        bounds: The lowest and the highest possible value, if they are known.
        rare_bounds: Where rare values lie, as the step limit is for a length. It widens for those not yet met.

    Returns:
        The mean and its interval, in the values' units.
    """
    bounds, note = _usable(bounds, (values,))
    found = Interval(*_of_mean(values, confidence, bounds, _unseen((values,), rare_bounds), 0.0)[:-1])
    return found._replace(note=notes(found.note, note))


def difference_sequence(
    first: np.ndarray,
    second: np.ndarray,
    confidence: float,
    bounds: Bounds | None = None,
    rare_bounds: Bounds | None = None,
) -> Difference:
    """The same as `mean_sequence` for the first minus the second, trial by trial.

    Args:
        first: (trials,).
        second: (trials,), of the same trials. A trial is left out unless both are finite.
        confidence: The probability that the interval holds the difference at every number of trials.
        bounds: Of each side's own values, if they are known.
        rare_bounds: Of each side's own values, as for `mean_sequence`.

    Returns:
        The mean difference, its interval, and a p-value that is also valid whenever the trials stop.
    """
    with np.errstate(invalid="ignore"):
        differences = first - second
    both = np.isfinite(differences)
    # Another trial's difference could be as large as the span of all the values, in either direction.
    reach = 2 * float(np.ptp([first[both], second[both]])) if both.any() else 0.0
    bounds, note = _usable(bounds, (first, second))
    of_differences = bounds and (bounds[0] - bounds[1], bounds[1] - bounds[0])
    found = _of_mean(differences, confidence, of_differences, _unseen((first[both], second[both]), rare_bounds), reach)
    return found._replace(note=notes(found.note, note))


def _rank_above(size: int, level: float, side: float) -> int:
    """The fewest of `size` trials that show a rate to be above `level`, or size + 1 if not even all of them do."""

    def shows(count: int) -> bool:
        return bool(log_wealth(np.array([0.0, 1.0]), np.array([size - count, count]), level) > -math.log(side))

    return bisect.bisect_left(range(size + 1), True, key=shows)


def quantile_sequence(values: np.ndarray, level: float, confidence: float) -> Interval:
    """A quantile's interval that holds at every number of trials, from bets on the share of values below it.

    Args:
        values: (trials,). NaN is left out, and ∞ stands for an event that never came.
        level: Of the quantile, between 0 and 1.
        confidence: The probability that the interval holds the quantile at every number of trials.

    Returns:
        The quantile, between two of the values. A limit is infinite while there are too few trials.
    """
    fixed, side = quantile_interval(values, level, confidence), tail(confidence)
    if not fixed.n:
        return fixed._replace(method=BETTING)
    ordered = np.concatenate([[-np.inf], np.sort(values[~np.isnan(values)]), [np.inf]])
    ranks = fixed.n + 1 - _rank_above(fixed.n, 1 - level, side), _rank_above(fixed.n, level, side)
    note = notes(fixed.note, "too few trials to bound this quantile" if ranks[0] < 1 or ranks[1] > fixed.n else "")
    return fixed._replace(low=float(ordered[ranks[0]]), high=float(ordered[ranks[1]]), method=BETTING, note=note)


def is_doubtful(result: Interval | Difference) -> bool:
    """Whether a mean's sample is too skewed or too uniform for a verdict to rest on its interval."""
    return TOO_SKEWED in result.note or (NEVER_VARIED in result.note and result.low == result.high)
