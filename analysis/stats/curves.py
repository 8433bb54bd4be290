"""Mean curves with bands, and crossover times, from trials that are seen a chunk at a time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mppilab.analysis.stats.means import Interval, no_data, notes, tail
from mppilab.analysis.stats.paired import RESAMPLES, Difference, from_resamples
from mppilab.study.errors import InputError

_MOST_GROUPS = 1024
_GROUP_VALUES = 1 << 22  # groups × length, at most
_RESAMPLED_VALUES = 1 << 21  # at a time
_FEWEST_TO_RESAMPLE = 10


class Band(NamedTuple):
    """The whole true mean curve lies between `low` and `high`, at the stated confidence."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n: int
    method: str = "bootstrap sup-t"


@functools.lru_cache(maxsize=2)
def resampling_weights(count: int) -> np.ndarray:
    """(resamples, count): how often each is picked. The seed is fixed, so a store always gives the same."""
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
        self.dropped = 0

    @classmethod
    def of(cls, curves: ArrayLike) -> "CurveSums":
        values = np.asarray(curves, float)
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
        for weights in self._resampled():
            mean, error = self._moments(weights)
            # A resample of a rare value can have no spread at all.
            t = (mean - self.mean)[:, varies] / np.maximum(error, self._observed[1] / 4)[:, varies]
            extremes.append([t.max(axis=1, initial=0), -t.min(axis=1, initial=0)])
        return np.concatenate(extremes, axis=1)

    def band(self, confidence: float) -> Band:
        side, (mean, error), method = tail(confidence), self._observed, "bootstrap sup-t"
        if self.n < 2:
            return Band(mean, mean - np.inf, mean + np.inf, self.n)
        if self.n < _FEWEST_TO_RESAMPLE:
            below = above = -special.stdtrit(self.n - 1, side / len(mean))
            method = "Bonferroni t"
        else:
            pointwise = -special.stdtrit(self.n - 1, side)
            below, above = np.maximum(np.quantile(self._extremes, 1 - side, axis=1), pointwise)
        return Band(mean, mean - below * error, mean + above * error, self.n, method)

    def crossover(self, steps: np.ndarray, threshold: ArrayLike, confidence: float) -> Interval:
        """The crossovers of the band's two edges bound the true one.

        A percentile interval would not: noise on a flat curve moves the last crossing only later.
        """
        if not self.n:
            return no_data("bootstrap band")
        band = self.band(confidence)
        estimate, high = (float(crossover_steps(curve, steps, threshold)) for curve in (band.mean, band.high))
        # The true crossing may lie anywhere after the recorded step before it.
        low = float(crossover_steps(band.low, np.append(steps[0], steps[:-1] + 1), threshold))
        stride = int(np.diff(steps).max(initial=1))
        note = notes(
            f"{self.dropped} non-finite curves left out" * bool(self.dropped),
            f"resolution {stride} step{'s' * (stride > 1)}",
        )
        return Interval(estimate, low, high, self.n, "bootstrap band", note)

    def resampled_crossovers(self, steps: np.ndarray, threshold: ArrayLike) -> np.ndarray:
        """Two sums over the same trials resample the same ones, so their results are paired."""
        return np.concatenate([crossover_steps(self._moments(each)[0], steps, threshold) for each in self._resampled()])


def crossover_steps(curves: np.ndarray, steps: np.ndarray, threshold: ArrayLike) -> np.ndarray:
    """The step from which each curve stays below the threshold, and ∞ if it does not end below it."""
    not_below = ~(curves < threshold)
    after_last = np.where(not_below.any(axis=-1), len(steps) - np.argmax(not_below[..., ::-1], axis=-1), 0)
    return np.append(steps, np.inf)[after_last]


def paired_crossovers(sides: Sequence[tuple[CurveSums, np.ndarray, ArrayLike]], confidence: float) -> Difference:
    """Each side is its sums over the same trials, its steps and its threshold."""
    n = sides[0][0].n
    if not n:
        return Difference(*no_data("paired bootstrap"), np.nan)
    first, second = (
        np.append(crossover_steps(sums.mean, steps, level), sums.resampled_crossovers(steps, level))
        for sums, steps, level in sides
    )
    result = from_resamples(first, second, n, confidence, (sides[0][1][-1], sides[1][1][-1]))
    slack = max(np.diff(steps).max(initial=1) for _, steps, _ in sides) - 1
    return result._replace(low=result.low - slack, high=result.high + slack)


def curve_band(curves: ArrayLike, confidence: float = 0.95) -> Band:
    """The mean of (trials, steps) curves, with a simultaneous band from a bootstrap over trials."""
    return CurveSums.of(curves).band(confidence)


def crossover_interval(curves: ArrayLike, steps: ArrayLike, threshold: ArrayLike, confidence: float = 0.95) -> Interval:
    """The step from which the mean of (trials, steps) curves stays below `threshold`; ∞ means not by the end."""
    sums, steps = CurveSums.of(curves), np.asarray(steps)
    if steps.shape != sums.mean.shape:
        raise InputError(f"the curves have {len(sums.mean)} points, and there are {steps.size} steps.")
    return sums.crossover(steps, threshold, confidence)
