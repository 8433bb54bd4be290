"""Warnings that a point's search may not have found the best values."""

import math
from collections.abc import Iterable

from mppilab.study.description import Choice, Point, Study
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.text import some_of
from mppilab.study.tuning.space import ranges_of

_MOST_NAMED = 4
_CLEAR_DIFFERENCE = 3  # standard errors
_SOME_FAILED = "the code failed at some of the values that tuning tried"


def _prefers_crashes(choice: Choice) -> bool:
    """Whether some candidate crashed clearly less often than the chosen one."""
    best = choice.best
    for other in (each for each in choice.candidates if not each.failed):
        share = (best.crashed + other.crashed) / (best.trials + other.trials)
        error = math.sqrt(share * (1 - share) * (1 / best.trials + 1 / other.trials))
        if best.crashed / best.trials - other.crashed / other.trials > _CLEAR_DIFFERENCE * error:
            return True
    return False


def cautions(study: Study, point: Point) -> list[str]:
    if (choice := point.choice) is None:
        return []
    metric, best = point.settings.tuning.metric, choice.best
    sound = [each for each in choice.candidates if not each.failed]
    found = [_SOME_FAILED] if len(sound) < len(choice.candidates) else []
    scores = {(each.trials, each.estimate, each.lacking) for each in sound}
    if len(sound) > 1 and len(scores) == len({each.trials for each in sound}):
        return [*found, f"{metric} did not tell the candidates apart, so tuning kept the earliest"]
    found += [
        f"the tuned {each.key} is at the {edge} end of its range"
        for each in ranges_of(point.settings)
        if (edge := each.edge_at(best.values[each.key])) and (choice.slopes is None or each.key in choice.slopes)
    ]
    if not catalogue_of(study).find(metric).counts_crashes and _prefers_crashes(choice):
        found.append(f"tuning for {metric} chose values that crash more often than others did")
    return found


def doubtful_choices(study: Study, numbers: Iterable[int]) -> list[str]:
    """A sentence for each caution, with the points that it concerns."""
    found: dict[str, list[str]] = {}
    for point in (study.points[number] for number in numbers):
        for caution in cautions(study, point):
            found.setdefault(caution, []).append(study.describe(point))
    sentences = []
    for caution, places in found.items():
        where = f"at {some_of(places, _MOST_NAMED)}, " if study.axes else ""
        fix = "A wider range may do better" if caution.endswith("range") else "Another metric may serve better"
        advice = "`table --candidates` lists them" if caution == _SOME_FAILED else f"{fix}, in a new --store"
        sentences.append(f"{where}{caution}. {advice}.")
    return sentences
