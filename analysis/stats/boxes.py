"""A box in the inputs that holds an event, as in Friedman and Fisher's bump hunting (1999).

It is the box that best parts the trials into two rates, by likelihood. Each side must pay for itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

MOST_INPUTS = 3

_CUTS = 200  # tried along an input, at quantiles of the events
_SWEEPS = 2  # over a box's inputs, each time one is added
_ROUNDED_SHARE = 0.01  # the share of a box's trials that rounding may move across a side


class Range(NamedTuple):
    """An open interval: both ends lie outside it."""

    low: float = -math.inf
    high: float = math.inf

    def holds(self, x: np.ndarray) -> np.ndarray:
        return (x > np.float64(self.low)) & (x < np.float64(self.high))

    @property
    def sides(self) -> int:
        return sum(map(math.isfinite, self))


Box = dict[int, Range]  # by the position of an input


def inside(box: Box, inputs: Sequence[np.ndarray]) -> np.ndarray:
    found = np.ones(len(inputs[0]), bool)
    for position, each in box.items():
        found &= each.holds(inputs[position])
    return found


def _fit(hits: np.ndarray | int, size: np.ndarray | int) -> np.ndarray:
    return xlogy(hits, hits) + xlogy(size - hits, size - hits) - xlogy(size, size)


class _Search:
    def __init__(self, inputs: Sequence[np.ndarray], events: np.ndarray) -> None:
        self._inputs, self._events, self._hits = inputs, events, int(events.sum())
        self._price = math.log(2 * len(inputs)) + math.log(len(events)) / 2  # the penalty for each side of a box

    def _gain(self, hits: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The gain in log-likelihood from giving a box a higher rate than the rest, or 0 if its rate is not higher."""
        n, every = len(self._events), self._hits
        return np.where(hits * n > every * size, _fit(hits, size) + _fit(every - hits, n - size) - _fit(every, n), 0)

    def worth(self, box: Box) -> float:
        held = inside(box, self._inputs)
        gain = self._gain(self._events[held].sum(), held.sum())
        return float(gain) - self._price * sum(each.sides for each in box.values())

    def _with_best_range(self, box: Box, position: int) -> Box:
        """The box with the best range along one input, and the other inputs' ranges as they are."""
        others = {each: box[each] for each in box if each != position}
        held = inside(others, self._inputs)
        x = np.sort(self._inputs[position][held]).astype(float)
        of_events = np.sort(self._inputs[position][held & self._events]).astype(float)
        if not len(of_events):
            return others
        values = np.unique(np.quantile(of_events, np.linspace(0, 1, _CUTS), method="nearest"))
        # A side lies midway between an event and the next trial beyond it.
        padded = np.concatenate([[-np.inf], x, [np.inf]])
        lows = np.append(-np.inf, (values + padded[np.searchsorted(x, values)]) / 2)[:, None]
        highs = np.append(np.inf, (values + padded[np.searchsorted(x, values, "right") + 1]) / 2)
        hits, size = (
            np.maximum(np.searchsorted(each, highs) - np.searchsorted(each, lows), 0) for each in (of_events, x)
        )
        worth = self._gain(hits, size) - self._price * (np.isfinite(lows) * 1 + np.isfinite(highs))
        low, high = np.unravel_index(np.argmax(worth), worth.shape)
        best = Range(float(lows[low, 0]), float(highs[high]))
        return box | {position: best} if best.sides else others

    def _settled(self, box: Box) -> Box:
        for position in list(box) * _SWEEPS:
            box = self._with_best_range(box, position)
        return box

    def grown(self, box: Box) -> Box:
        box = self._settled(box)
        while len(box) < MOST_INPUTS:
            options = (self._with_best_range(box, each) for each in range(len(self._inputs)) if each not in box)
            if self.worth(larger := self._settled(max(options, key=self.worth, default=box))) <= self.worth(box):
                break
            box = larger
        return box

    def best_quadrant(self) -> Box:
        """The best box of two half-ranges. It is a start for finding two inputs that matter only together."""
        middles = [float(np.median(x)) for x in self._inputs]
        halves = [(i, side) for i, middle in enumerate(middles) for side in (Range(low=middle), Range(high=middle))]
        held = np.array([side.holds(self._inputs[i][self._events]) for i, side in halves], np.float32)
        shares = held.mean(axis=1)
        excess = held @ held.T / held.shape[1] - np.outer(shares, shares)
        excess[np.equal.outer(*[[i for i, _ in halves]] * 2)] = -np.inf
        return dict(halves[each] for each in np.unravel_index(np.argmax(excess), excess.shape))

    def rounded(self, box: Box) -> Box:
        """The box with each side rounded to the fewest digits that leave it much as it is."""
        for position, end in [(position, end) for position in box for end in Range._fields]:
            held = inside(box, self._inputs)
            for digits in range(1, 18):
                shorter = float(f"{getattr(box[position], end):.{digits}g}")
                tried = box | {position: box[position]._replace(**{end: shorter})}
                if (inside(tried, self._inputs) != held).sum() <= _ROUNDED_SHARE * held.sum():
                    box = tried
                    break
        return box


def find_box(inputs: Sequence[np.ndarray], events: np.ndarray) -> Box:
    """The box that best holds the events, or {} if none is worth its sides.

    Measure it on other trials, since it flatters these.
    """
    if events.all() or not events.any():
        return {}
    search = _Search(inputs, events)
    best = max((search.grown(start) for start in ({}, search.best_quadrant())), key=search.worth)
    return search.rounded(best) if search.worth(best) > 0 else {}
