"""Mean curves with bands, from trials that are seen a chunk at a time."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mppilab.analysis.stats.arguments import as_array
from mppilab.analysis.stats.means import TOO_SKEWED, notes, tail
from mppilab.analysis.stats.resampling import RESAMPLES
from mppilab.study.errors import InputError, MppilabWarning

_MOST_GROUPS = 1024
_GROUP_VALUES = 1 << 22  # groups × length, at most
_RESAMPLED_VALUES = 1 << 21  # at a time
_FEWEST_TO_RESAMPLE = 5
FEWEST_TO_TRUST = 20
_FEWEST_EVENTS = 10  # k rare events in n trials have a squared skew of about n / k
_ALL_ALIKE = "every curve is the same, and a rare other one cannot be ruled out"


class Band(NamedTuple):
    """A mean curve, and a band in which the whole true mean curve lies at the stated confidence.

    Attributes:
        mean: The mean at each step, (steps,).
        low: The band's lower edge, (steps,).
        high: The band's upper edge, (steps,).
        n: The number of curves behind it.
        method: The method's name, and after a colon any warning.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n: int
    method: str = "bootstrap sup-t"

    @property
    def note(self) -> str:
        """The warning at the end of `method`, or "" if there is none."""
        return self.method.partition(": ")[2]


@functools.lru_cache(maxsize=2)
def resampling_weights(count: int) -> np.ndarray:
    """How often each of `count` items is picked in each resample, (resamples, count).

    The seed is fixed, so a store always gives the same.
    """
    return np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES).astype(float)


class CurveSums:
    """Sums by group, where trial i is in group i mod 1,024, so that memory does not grow with the trials.

    Resampling groups is resampling trials up to that count, and as valid beyond it.
    """

    def __init__(self, length: int) -> None:
        self._groups = int(np.clip(_GROUP_VALUES // length, 32, _MOST_GROUPS))
        self._counts = np.zeros(self._groups)
        self._sums, self._squares = np.zeros((2, self._groups, length))
        self._origin: np.ndarray | None = None  # subtracted first, so that a constant has exactly no variance
        self._cubes, self._least, self._most = np.zeros((3, length))
        self.dropped = 0

    @classmethod
    def of(cls, curves: ArrayLike) -> "CurveSums":
        values = as_array(curves, "the curves")
        if values.ndim != 2 or not values.shape[1]:
            raise InputError(f"curves must be (trials, steps), not of shape {values.shape}.")
        sums = cls(values.shape[1])
        sums.add(np.arange(len(values)), values)
        return sums

    def add(self, trials: np.ndarray, curves: np.ndarray) -> None:
        finite = np.isfinite(curves).all(axis=1)
        self.dropped += int(np.sum(~finite))
        trials, curves = trials[finite], curves[finite]
        if len(trials) and self._origin is None:
            self._origin = curves[0].astype(float)
        for lap in np.unique(trials // self._groups):
            within = trials // self._groups == lap
            groups, values = trials[within] % self._groups, curves[within] - self._origin
            self._counts[groups] += 1
            self._sums[groups] += values
            self._squares[groups] += values**2
            self._cubes += np.sum(values**2 * values, axis=0)
            self._least, self._most = np.minimum(self._least, values.min(0)), np.maximum(self._most, values.max(0))

    @property
    def n(self) -> int:
        return int(self._counts.sum())

    def _moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard error, for each row of weights on the groups that have trials."""
        used = self._counts > 0
        count = (weights @ self._counts[used])[:, None]
        mean = weights @ self._sums[used] / count
        variance = np.maximum(weights @ self._squares[used] / count - mean**2, 0)
        return mean + self._origin, np.sqrt(variance / np.maximum(count - 1, 1))

    @functools.cached_property
    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.n:
            return np.full((2, self._sums.shape[1]), np.nan)  # type: ignore[return-value]
        mean, error = self._moments(np.ones((1, np.count_nonzero(self._counts))))
        return mean[0], error[0]

    @property
    def mean(self) -> np.ndarray:
        return self._observed[0]

    def _resampled(self) -> list[np.ndarray]:
        weights = resampling_weights(int(np.count_nonzero(self._counts)))
        return np.array_split(weights, min(-(-RESAMPLES * len(self.mean) // _RESAMPLED_VALUES), RESAMPLES))

    @functools.cached_property
    def _extremes(self) -> np.ndarray:
        """(2, resamples): the largest and the negated smallest t statistic along each resampled curve."""
        varies, extremes = self._observed[1] > 0, []
        floor = 1 / 16 if self.n < FEWEST_TO_TRUST else 1 / 4
        for weights in self._resampled():
            mean, error = self._moments(weights)
            # A resample of a rare value can have no spread at all.
            t = (mean - self.mean)[:, varies] / np.maximum(error, self._observed[1] * floor)[:, varies]
            extremes.append([t.max(axis=1, initial=0), -t.min(axis=1, initial=0)])
        return np.concatenate(extremes, axis=1)

    def resampled_means(self) -> Iterator[np.ndarray]:
        """Yields the resamples' mean curves, in batches.

        Two sums over the same trials resample the same ones, so their results are paired.
        """
        return (self._moments(weights)[0] for weights in self._resampled())

    @functools.cached_property
    def _skew(self) -> np.ndarray:
        mean, squares = self._sums.sum(axis=0) / self.n, self._squares.sum(axis=0) / self.n
        variance = self._observed[1] ** 2 * (self.n - 1)
        third = self._cubes / self.n - 3 * mean * squares + 2 * mean**3
        return np.divide(third, variance**1.5, out=np.zeros_like(third), where=variance**1.5 > 0)

    def _rare_margins(self, side: float) -> np.ndarray:
        """The score margins down and up, (2, length), for the steps that have met few of their far values, or none."""
        (mean, error), z = self._observed, -special.ndtri(side / len(self.mean))
        centre = mean - self._origin
        reach = np.array([centre - self._least, self._most - centre])
        rare = np.array([-self._skew, self._skew]) > np.sqrt(self.n / _FEWEST_EVENTS)
        # What has happened at one such step may happen at the others.
        furthest = np.where(rare.any(axis=1), np.max(reach * rare, axis=1), reach.max(axis=1))[:, None]
        pull = z**2 * furthest / (2 * self.n)
        return (rare | (error == 0)) * (pull + np.hypot(z * error, pull))

    @property
    def left_out(self) -> str:
        return f"{self.dropped} non-finite curve{'s' if self.dropped > 1 else ''} left out" if self.dropped else ""

    @property
    def doubt(self) -> str:
        """Why a band from these trials may be too narrow."""
        if self.n < FEWEST_TO_TRUST:
            return "too few trials for a band; may cover too little"
        skews = self._skew[self._observed[1] > 0]
        return TOO_SKEWED if skews.size and self.n < 28 + 50 * np.mean(skews**2) else ""

    def band(self, confidence: float) -> Band:
        side, (mean, error), method = tail(confidence), self._observed, "bootstrap sup-t"
        if self.n < 2:
            return Band(mean, mean - np.inf, mean + np.inf, self.n, f"{method}: {notes(self.left_out, self.doubt)}")
        # Few trials give few distinct resamples, so Bonferroni's factor is then the least.
        factors = np.full(2, -special.stdtrit(self.n - 1, side / (len(mean) if self.n < FEWEST_TO_TRUST else 1)))
        if self.n < _FEWEST_TO_RESAMPLE:
            method = "Bonferroni t"
        else:
            factors = np.maximum(np.quantile(self._extremes, 1 - side, axis=1), factors)
        below, above = np.maximum(factors[:, None] * error, self._rare_margins(side))
        same = _ALL_ALIKE if not error.any() else ""
        note = notes(self.left_out, same or self.doubt)
        return Band(mean, mean - below, mean + above, self.n, method + (f": {note}" if note else ""))


def _rate_band(events: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's limits at each step, with Bonferroni's correction."""
    n, counts, side = len(events), events.sum(axis=0), tail(confidence) / events.shape[1]
    low, short = (
        np.nan_to_num(special.betaincinv(each, n - each + 1, side)) * (each > 0) for each in (counts, n - counts)
    )
    return low, 1 - short


def curve_band(curves: ArrayLike, confidence: float = 0.95) -> Band:
    """Estimates a mean curve, with a band that holds at all steps at once.

    Curves of only 0 and 1 get exact limits with Bonferroni's correction, and others a bootstrap band. If the band has a
    `note`, that is also given as an MppilabWarning.

    Args:
        curves: A curve for each trial, (trials, steps). One with a value that is not finite is left out.
        confidence: The band's level, between 0 and 1.

    Returns:
        The band.

    Raises:
        InputError: If `curves` is no two-dimensional array of numbers.
    """
    sums, values = CurveSums.of(curves), as_array(curves, "the curves")
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) and np.isin(values, (0, 1)).all():
        note = notes(sums.left_out, _ALL_ALIKE if not np.ptp(values) else "")  # zeros alone may be no rates
        method = "Bonferroni Clopper-Pearson" + (f": {note}" if note else "")
        band = Band(values.mean(axis=0), *_rate_band(values, confidence), sums.n, method)
    else:
        band = sums.band(confidence)
    if band.note:
        warnings.warn(f"curve_band: {band.note}.", MppilabWarning, stacklevel=2)
    return band


class UnevenSums:
    """Sums of curves that end at different steps. Each step has the mean of those that reach it."""

    def __init__(self, length: int) -> None:
        self.n, self._moments = 0, np.zeros((3, length))  # the count, the mean and the sum of squared deviations

    def add(self, trials: np.ndarray, curves: np.ndarray) -> None:
        finite = np.isfinite(curves)
        counts, (before, old_mean, old_squares) = finite.sum(axis=0), self._moments
        mean = np.sum(curves, axis=0, where=finite) / np.maximum(counts, 1)
        squares, share = np.sum((curves - mean) ** 2, axis=0, where=finite), counts / np.maximum(before + counts, 1)
        joint_squares = old_squares + squares + (mean - old_mean) ** 2 * before * share
        self._moments = np.array([before + counts, old_mean + share * (mean - old_mean), joint_squares])
        self.n += int(finite.any(axis=1).sum())

    @property
    def is_uneven(self) -> bool:
        return bool(np.any(self._moments[0] < self.n))

    def band(self, confidence: float) -> Band:
        counts, mean, squares = self._moments
        with np.errstate(invalid="ignore", divide="ignore"):
            factor = -special.stdtrit(counts - 1, tail(confidence) / (int(np.count_nonzero(counts)) or 1))
            margin = np.where(counts > 1, factor * np.sqrt(squares / (counts * (counts - 1))), np.inf)
        mean, fewest = np.where(counts > 0, mean, np.nan), int(counts[counts > 0].min(initial=self.n))
        note = f"each step is the mean of the curves that reach it, as few as {fewest:,}" if fewest < self.n else ""
        return Band(mean, mean - margin, mean + margin, self.n, f"Bonferroni t: {note}".removesuffix(": "))
