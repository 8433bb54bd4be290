"""How a question's risk of a false verdict is shared among its comparisons, by Bonferroni's inequality."""

import math

from mppilab.study.description import Study
from mppilab.study.store.stops import most_looks


def comparisons_in(study: Study) -> int:
    """How many intervals the verdicts on the study's question rest on. It is 0 without a question."""
    if (question := study.question) is None:
        return 0
    if question.require:
        return len(study.points) * len(question.require)
    sizes = map(len, question.contests(study))
    return sum(math.comb(size, 2) if question.baseline is None else size - 1 for size in sizes)


def pair_count(study: Study, shown: int = 1) -> int:
    """How many pairs' intervals must hold all at once: the question's pairs, or those `shown` if they are more."""
    compares = study.question is not None and not study.question.require
    return max(comparisons_in(study) if compares else 0, shown, 1)


def pair_level(study: Study, confidence: float, shown: int = 1) -> float:
    """The confidence of one pair's interval."""
    return 1 - (1 - confidence) / pair_count(study, shown)


def at_each_look(study: Study, confidence: float) -> float:
    """The confidence that an ordinary interval needs, to hold at every count where a question could stop a point."""
    return 1 - (1 - confidence) / most_looks(study) if study.question else confidence


def requirement_side(study: Study, confidence: float) -> float:
    """The probability that one bound of one requirement is wrong.

    Under a question it is never more than on one side of `table`'s interval, which then agrees with the verdict.
    """
    is_asked = study.question is not None and bool(study.question.require)
    return (1 - confidence) / (max(comparisons_in(study), 2) if is_asked else 1)
