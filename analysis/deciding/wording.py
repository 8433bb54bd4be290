"""A study's question and its verdicts, in sentences."""

from collections.abc import Sequence

import numpy as np

from mppilab.analysis.deciding.comparisons import AT_THE_CAP
from mppilab.analysis.estimate_notes import precision_shortfalls
from mppilab.analysis.samples import PointData
from mppilab.analysis.stats.means import notes, single_notes
from mppilab.analysis.text.table_layout import label_in_words
from mppilab.study.description import CRASHES, Point, Study
from mppilab.study.store.reader import Store
from mppilab.study.text import counted, some_of

_MOST_NAMED = 6
_ORDER = ("best", "tied", "better", "higher", "equivalent", "lower", "worse", "beaten", "met", "missed")


def question_in_words(study: Study) -> str:
    """The study's question as a phrase, such as "by goal_rate against fixed, with a margin of 0.02"."""
    question = study.question
    assert question is not None
    if question.require:
        return f"against {' and '.join(map(str, question.require))}"
    axes = [study.axes[position] for position in question.positions(study)]
    if question.baseline is None:
        rivals = f"in a race along {' and '.join(axis.dim for axis in axes)}"
    else:
        rivals = f"against {label_in_words(axes[0].dim, axes[0].labels[question.baseline])}"
    return f"by {question.metric} {rivals}, with a margin of {question.margin:g}"


def about_stopping(study: Study, confidence: float) -> dict[str, str]:
    """An entry for a table's attrs, with a caption on how the run stopped. It is empty without a question."""
    if (question := study.question) is None:
        return {}
    caption = f"The run stopped each point once it was judged {question_in_words(study)}. The intervals allow for that."
    if confidence != question.confidence:
        caption += f" Its own verdicts were at --confidence {question.confidence:g}, and may differ from these."
    return {"stopping": caption}


def _numbers(store: Store, points: Sequence[Point] | None) -> list[int]:
    """The numbers of those of the points that have a verdict."""
    shown = {point.index for point in points or store.study.points}
    return [number for number in sorted(store.manifest.verdicts) if store.study.points[number].index in shown]


def verdict_sentences(store: Store, points: Sequence[Point] | None = None) -> list[str]:
    """For each verdict that the run gave, a sentence that names its points."""
    study, found = store.study, dict[str, list[str]]()
    for number in _numbers(store, points):
        found.setdefault(store.manifest.verdicts[number].word, []).append(study.describe(study.points[number]))
    words = {"tied": "tied for the best"}
    return [f"{words.get(word, word)}: {some_of(found[word], _MOST_NAMED)}" for word in _ORDER if word in found]


def shortfalls(store: Store, points: Sequence[Point] | None = None) -> list[str]:
    """Sentences on the points that a precision or a question left unsettled, and on what the verdicts assume."""
    return precision_shortfalls(store, points) + _verdict_warnings(store, points)


def _doubts_about(store: Store, point: Point) -> str:
    """Notes on a point's trials that bear on any verdict, as `compare` would give them."""
    data, found = PointData(store, point), []
    if data.luck:
        found.append(f"the verdict {data.luck.caution}")
    for metric in map(data.catalogue.find, store.study.question.metrics if store.study.question else ()):
        if metric.follows_outcome and np.isin(data.outcomes.values["outcome"], CRASHES).any():
            found.append(f"crashes cut episodes short, which can flatter {metric.name}")
    return notes(*found)


def _verdict_warnings(store: Store, points: Sequence[Point] | None = None) -> list[str]:
    study, capped, sentences, warned = store.study, [], [], dict[str, list[str]]()
    for number in _numbers(store, points):
        (word, reason, warning), point = store.manifest.verdicts[number], study.points[number]
        if reason.startswith(AT_THE_CAP):
            capped.append(study.describe(point))
        elif word == "undecided":
            sentences.append(f"{study.describe(point)} stopped undecided: {reason}.")
        for note in single_notes("" if word == "undecided" else notes(warning, _doubts_about(store, point))):
            warned.setdefault(note, []).append(study.describe(point))
    if capped:
        names = some_of(capped, _MOST_NAMED)
        sentences.insert(
            0, f"{counted(len(capped), 'point')} {AT_THE_CAP} undecided: {names}. Raise `trials` to go on."
        )
    return sentences[:_MOST_NAMED] + [f"At {some_of(places, 2)}: {note}." for note, places in warned.items()]
