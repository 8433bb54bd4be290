"""The time from which a mean curve stays below a threshold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mppilab.analysis.stats.arguments import along_columns
from mppilab.analysis.stats.curves import FEWEST_TO_TRUST, CurveSums
from mppilab.analysis.stats.means import Interval, no_data, notes, tail
from mppilab.analysis.stats.paired import Difference
from mppilab.analysis.stats.resampling import from_resamples
from mppilab.study.errors import InputError


def crossover_steps(curves: np.ndarray, steps: np.ndarray, threshold: ArrayLike) -> np.ndarray:
    """The step from which each curve stays below the threshold, and ∞ if it does not end below it."""
    not_below = ~(curves < threshold)
    after_last = np.where(not_below.any(axis=-1), len(steps) - np.argmax(not_below[..., ::-1], axis=-1), 0)
    return np.append(steps, np.inf)[after_last]


class Crossing(NamedTuple):
    sums: CurveSums
    steps: np.ndarray
    threshold: ArrayLike
    step_length: float = 1.0  # in the unit of the result

    @property
    def stride(self) -> float:
        return float(np.diff(self.steps).max()) if len(self.steps) > 1 else 1.0

    @property
    def estimate(self) -> float:
        return float(self.time_of(self.sums.mean))

    def time_of(self, curves: np.ndarray) -> np.ndarray:
        return self.step_length * crossover_steps(curves, self.steps, self.threshold)

    def interval(self, confidence: float) -> Interval:
        """The interval of the mean curve's crossover, between the crossovers of the band's two edges.

        A percentile interval would not cover it, since noise on a flat curve moves the last crossing only later.
        """
        tail(confidence)
        sums, steps = self.sums, self.steps
        if not sums.n:
            return no_data("bootstrap band")._replace(note=sums.left_out or "no trials")
        band = sums.band(confidence)
        # The true crossing may lie anywhere after the recorded step before it.
        earliest = self._replace(steps=np.append(steps[0], steps[:-1] + (steps % 1 == 0).all()))
        low, high = float(earliest.time_of(band.low)), float(self.time_of(band.high))
        doubt = (
            sums.doubt if sums.n < FEWEST_TO_TRUST else ""
        )  # a band for the whole curve has much to spare at one step
        note = notes(sums.left_out, doubt, f"resolution {self.stride:g} step{'' if self.stride == 1 else 's'}")
        return Interval(self.estimate, low, high, sums.n, "bootstrap band", note)


def paired_crossovers(sides: Sequence[Crossing], confidence: float) -> Difference:
    """The difference between two crossovers, by a paired bootstrap. Both sides must hold the same trials."""
    if not (n := sides[0].sums.n):
        return Difference(*no_data("paired bootstrap"), np.nan)
    first, second = (np.hstack([side.estimate, *map(side.time_of, side.sums.resampled_means())]) for side in sides)
    horizons, slack = zip(
        *((side.steps[-1] * side.step_length, (side.stride - 1) * side.step_length) for side in sides), strict=True
    )
    return from_resamples(first, second, n, confidence, horizons, slack)


def crossover_interval(curves: ArrayLike, steps: ArrayLike, threshold: ArrayLike, confidence: float = 0.95) -> Interval:
    """Estimates the step from which a mean curve stays below a threshold.

    Args:
        curves: A curve for each trial, (trials, steps). One with a value that is not finite is left out.
        steps: The step of each column, (steps,), in rising order.
        threshold: One number, or one for each step, in the curves' units.
        confidence: The interval's level, between 0 and 1.

    Returns:
        The step and its interval. ∞ means that the curve is not below the threshold by its end.

    Raises:
        InputError: If the shapes do not agree, the steps do not rise, or the threshold holds NaN.
    """
    sums, steps = CurveSums.of(curves), along_columns(steps, curves, "the steps")
    if steps.shape != sums.mean.shape:
        raise InputError(f"the curves have {len(sums.mean)} points, and there are {steps.size} steps.")
    if not (np.isfinite(steps).all() and (np.diff(steps) > 0).all()):
        raise InputError("the steps must be finite and rise. Sort the curves' columns by step.")
    levels = along_columns(threshold, curves, "the threshold")
    if levels.shape not in ((), (1,), steps.shape) or np.isnan(levels).any():
        raise InputError(f"the threshold must be one number, or one for each of the {steps.size} steps.")
    return Crossing(sums, steps, levels).interval(confidence)
