"""The `decide` section, checked against the study's own axes and metrics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mppilab.study.description import Question, Study
from mppilab.study.errors import InputError, suggestion
from mppilab.study.keys.problems import Findings, Problem
from mppilab.study.kinds.registry import catalogue_of, clock_of
from mppilab.study.labels import find_axes, find_label
from mppilab.study.metrics.requirements import read_requirement
from mppilab.study.metrics.spec import MetricSpec

_OF_A_COMPARISON = ("along", "metric", "margin", "baseline", "direction")
_NEEDED = {
    "along": "Name the axis whose labels are compared",
    "metric": "Name a rate or a mean",
    "margin": "Give the largest difference that would not matter, in the metric's units",
}


def read_question(section: Mapping[str, Any], study: Study, found: Findings) -> Question | None:
    """The question that a validated section asks. Its mistakes go to `found`, and the result is then None."""
    question = (_comparison if section["require"] is None else _requirements)(section, study, found)
    if question is None or found.problems:
        return None
    for name, (low, high) in (section["bounds"] or {}).items():
        with found.collecting(("decide", "bounds", name)):
            if name not in question.metrics:
                raise InputError(f"is no metric of the question. {suggestion(name, question.metrics)}")
            if (metric := catalogue_of(study).find(name)).is_bounded or not metric.is_mean:
                raise InputError("needs no bounds, which are for a mean that has none. Remove them.")
            if not low < high:
                raise InputError("must be [lowest, highest], in that order.")
            question = replace(question, bounds=(*question.bounds, (name, low, high)))
    return None if found.problems else question


def _requirements(section: Mapping[str, Any], study: Study, found: Findings) -> Question:
    for key in _OF_A_COMPARISON:
        if section[key] is not None:
            found.problems.append(Problem(("decide", key), "has no effect beside `require`. Keep one of them."))
    texts, requirements = [section["require"]] if isinstance(section["require"], str) else section["require"], []
    if not texts:
        found.problems.append(Problem(("decide", "require"), 'is empty. Give one, as in "collision_rate <= 0.01".'))
    for text in texts:
        with found.collecting(("decide", "require")):
            requirements.append(read_requirement(text, catalogue_of(study)))
    return Question(require=tuple(dict.fromkeys(requirements)), confidence=section["confidence"])


def _comparison(section: Mapping[str, Any], study: Study, found: Findings) -> Question | None:
    if missing := [key for key in _NEEDED if section[key] is None]:
        found.problems += [Problem(("decide", key), f"is missing. {_NEEDED[key]}.") for key in missing]
        return None
    with found.collecting(("decide", "along")):
        axes = [study.axes[position] for position in find_axes(study, section["along"])]
        if all(len(axis.labels) < 2 for axis in axes):
            raise InputError("needs an axis with two labels or more. To add a rival to a store, list the others too.")
    with found.collecting(("decide", "metric")):
        metric = catalogue_of(study).find(section["metric"])
        if not metric.is_mean:
            raise InputError(f"must be a rate or a mean, and {metric.name} is neither.")
    if found.problems:
        return None
    baseline, direction = None, section["direction"] or _usual_direction(study, metric)
    with found.collecting(("decide", "baseline")):
        if section["baseline"] is not None:
            if len(axes) > 1:
                raise InputError("is a label of one axis, and `along` names several. Keep one of them.")
            baseline = find_label(axes[0], section["baseline"])
    if section["baseline"] is None and direction is None:
        message = f"is a lower or a higher {metric.name} better? Add `direction: min` or `direction: max`."
        found.problems.append(Problem(("decide", "metric"), message))
    with found.collecting(("decide", "margin")):
        clocks = [clock_of(point.settings) for point in study.points]
        metric.check_margin(section["margin"], [(clock.most_steps, clock.step_seconds) for clock in clocks])
    along = tuple(axis.key for axis in axes)
    question = Question(along, metric.name, section["margin"], baseline, direction, confidence=section["confidence"])
    with found.collecting(("decide", "metric")):
        for contest in question.contests(study) if metric.units == "step" else ():
            if len({clock_of(study.points[number].settings).step_seconds for number in contest}) > 1:
                raise InputError(f"counts steps, and these points' steps differ in length. Use {metric.name}_seconds.")
    return question


def _usual_direction(study: Study, metric: MetricSpec) -> str | None:
    """The direction that the points were tuned for, or else the metric's own."""
    tunings = [point.settings.tuning for point in study.points if point.settings.is_tuned]
    aims = {tuning.direction for tuning in tunings if tuning.metric == metric.name}
    if not aims:
        return metric.better
    return aims.pop() if len(aims) == 1 else None
