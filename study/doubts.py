"""What trials noticed of themselves that makes their numbers doubtful. A store keeps it, and every reader warns."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from mppilab.study.description import Study
from mppilab.study.errors import MppilabWarning

# By a point's index: for each sentence, 0, or 1 + the state coordinate concerned.
Doubts = Mapping[tuple[int, ...], tuple[int, ...]]

# In the order of `control/protocols/doubts.py`.
_SENTENCES = (
    "x[{0}] jumps by about 2π in a step, so path lengths and the estimator's residuals count a whole turn. If it is "
    "an angle, give System angles=[{0}].",
    "x[{0}] is too large for float32 to follow its moves. Recentre the coordinates, so that it stays near zero.",
    "the disturbance vanished for part of some trials, because its default G, ∂dynamics/∂u, lost rank, as it does "
    "where a limit binds inside the dynamics. Give System a `disturbance` matrix.",
    "the default G, ∂dynamics/∂u, turned NaN in some trials, which then diverged. Give System a `disturbance` matrix.",
)


def with_found(doubts: Doubts, found: Iterable[tuple[tuple[int, ...], np.ndarray]]) -> Doubts:
    """`found` gives a point's index and its trials' doubts. The order that they come in changes nothing."""
    joined = dict(doubts)
    for index, rows in found:
        if rows.any():
            joined[index] = tuple(np.maximum(rows.max(axis=0), joined.get(index, 0)).tolist())
    return joined


def doubt_sentences(study: Study, doubts: Doubts) -> list[str]:
    sentences = []
    for kind, sentence in enumerate(_SENTENCES):
        if points := [point for point in study.points if point.index in doubts and doubts[point.index][kind]]:
            where = f"at {study.describe(points[0])}{f' and {len(points) - 1} more' * (len(points) > 1)}"
            sentences.append(f"{where}, {sentence.format(doubts[points[0].index][kind] - 1)}")
    return sentences


def warn_of_doubts(study: Study, doubts: Doubts) -> None:
    for sentence in doubt_sentences(study, doubts):
        warnings.warn(sentence, MppilabWarning, stacklevel=4)
