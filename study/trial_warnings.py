"""Signs of a modelling mistake that trials reported. A store keeps them, and every reader warns of them."""

from collections.abc import Iterable, Mapping

import numpy as np

from mppilab.study.description import Study
from mppilab.study.kinds.registry import kind_of
from mppilab.study.text import some_of

# By a point's index, a number for each of the kind's `doubts`: 0 if not seen, or 1 + the state coordinate concerned.
# The last sentences may be left out.
Doubts = Mapping[tuple[int, ...], tuple[int, ...]]


def with_found(doubts: Doubts, found: Iterable[tuple[tuple[int, ...], np.ndarray]]) -> Doubts:
    """The doubts, merged with those of new trials. The order in which trials arrive changes nothing.

    `found` gives pairs of a point's index and an array with a row of doubts for each trial.
    """
    joined = dict(doubts)
    for index, rows in found:
        if rows.any():
            joined[index] = tuple(np.maximum(rows.max(axis=0), joined.get(index, 0)).tolist())
    return joined


def doubt_sentences(study: Study, doubts: Doubts) -> list[str]:
    """A warning for each kind of doubt, which names the points where it was seen."""
    sentences = []
    for i, sentence in enumerate(kind_of(study).doubts):
        if points := [point for point in study.points if point.index in doubts and any(doubts[point.index][i : i + 1])]:
            where = f"at {some_of([study.describe(point) for point in points])}"
            sentences.append(f"{where}, {sentence.format(doubts[points[0].index][i] - 1)}")
    return sentences
