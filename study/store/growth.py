"""Joins a stored study and a newly asked one, or refuses if old results would change their meaning."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mppilab.study.description import Axis, Label, Point, Precision, Question, Settings, Study
from mppilab.study.kinds.registry import SELECTORS, kind_of
from mppilab.study.labels import as_labels, named, spelled, with_named_draws
from mppilab.study.store.formats import version_1_stopping
from mppilab.study.store.spec_changes import check_neighbours, covers, differences, refusal
from mppilab.study.variables import joined

Labels = dict[str, str]  # spelled, by axis key

_MOST_COMPARED = 200  # points, in search of the smallest change to report


class Growth(NamedTuple):
    study: Study
    stored: list[int]  # where each stored point now is in `study.points`
    asked: list[int]  # and each asked point


def _labels(study: Study) -> list[Labels]:
    names = [[spelled(label) for label in axis.labels] for axis in study.axes]
    return [
        {axis.key: names[n][i] for n, (axis, i) in enumerate(zip(study.axes, point.index, strict=True))}
        for point in study.points
    ]


def _identities(study: Study) -> list[tuple[str, ...]]:
    texts: dict[int, str] = {}
    for point in study.points:
        for value in point.settings.data.values():
            if id(value) not in texts:
                texts[id(value)] = json.dumps(value, sort_keys=True)
    return [tuple(texts[id(value)] for _, value in sorted(point.settings.data.items())) for point in study.points]


def _values_set(axis: Axis, settings: Settings) -> str:
    """What a point has at the keys that the axis sets."""
    values = []
    for key in axis.sets:
        value: Any = settings.data
        for part in [key, SELECTORS[key]] if key in SELECTORS else key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        values.append(value)
    return spelled(values)


def _placed(study: Study, other: Study, reverse: bool) -> list[Labels]:
    """The labels of each point of `study`, with those on the axes that only `other` has."""
    own, keys = _labels(study), {axis.key for axis in study.axes}
    lacking = [axis for axis in other.axes if axis.key not in keys]
    if not lacking:
        return own
    shared, theirs = [axis.key for axis in other.axes if axis.key in keys], _labels(other)
    twins: dict[Any, Labels] = {}
    for identity, labels in zip(_identities(other), theirs, strict=True):
        twins.setdefault((identity, *(labels[key] for key in shared)), labels)
    found = [
        twins.get((identity, *(labels[key] for key in shared)))
        for identity, labels in zip(_identities(study), own, strict=True)
    ]
    usual = next((twin for twin in found if twin), {})
    alike = {
        (axis.key, _values_set(axis, point.settings)): labels[axis.key]
        for axis in lacking
        for point, labels in zip(other.points[::-1], theirs[::-1], strict=True)
    }
    for point, labels, twin in zip(study.points, own, found, strict=True):
        for axis in lacking:
            label = (
                twin[axis.key]
                if twin
                else alike.get((axis.key, _values_set(axis, point.settings)), usual.get(axis.key))
            )
            if label is None:
                others = [each.settings for each in other.points[:_MOST_COMPARED]]
                pairs = [(each, point.settings) if reverse else (point.settings, each) for each in others]
                changes = min((differences(old, new) for old, new in pairs), key=len)
                fix = f"Keep the axis {axis.key}" if reverse else f"Add the stored setting to the axis {axis.key}"
                raise refusal(changes, f"{fix}, or use a new --store.")
            labels[axis.key] = label
    return own


def _joined_labels(old: Sequence[Label], new: Sequence[Label]) -> tuple[Label, ...]:
    """Merges an axis's labels.

    The stored ones keep their order, and a new one goes after the one it follows in the spec.
    """
    known = {spelled(label) for label in old}
    after: dict[str | None, list[Label]] = {}
    previous = None if known & set(map(spelled, new)) else spelled(old[-1])
    for label in new:
        if spelled(label) in known:
            previous = spelled(label)
        else:
            after.setdefault(previous, []).append(label)
    following = ([label, *after.get(spelled(label), ())] for label in old)
    return as_labels([*after.get(None, ()), *itertools.chain(*following)])


def _joined_axes(stored: Study, asked: Study) -> list[Axis]:
    old, new = ({axis.key: axis for axis in study.axes} for study in (stored, asked))
    for dropped, added in itertools.product(old.keys() - new.keys(), new.keys() - old.keys()):
        pairs = itertools.product(old[dropped].sets, new[added].sets)
        if any(a == b or (not {a, b} & SELECTORS.keys() and (covers([a], b) or covers([b], a))) for a, b in pairs):
            raise refusal(
                [f"the axis {added} sets what the stored axis {dropped} does"],
                f"Keep it as {dropped}, or use a new --store.",
            )
    # A new axis takes its place from the spec; a spec that only reorders its axes changes nothing.
    order = list(new | old) if [key for key in new if key in old] == list(old) else list(old | new)
    return [
        replace(
            new[key],
            labels=_joined_labels(old[key].labels, new[key].labels),
            sets=tuple(sorted({*old[key].sets, *new[key].sets})),
        )
        if key in old and key in new
        else (old | new)[key]
        for key in order
    ]


def under_stored_rule(precision: Precision | None, stored: Study) -> Precision | None:
    """The precision with version 1's rule, if the store began with that and it could stop on this metric."""
    has_first_rule = any(each and each.rule == 1 for each in stored.precisions)
    if precision and has_first_rule and version_1_stopping.knows(precision.metric, stored.variables):
        return replace(precision, rule=1)
    return precision


def _question_after(stored: Study, asked: Study, axes: Sequence[Axis], fills_store: bool) -> Question | None:
    """The question that the grown store answers, with its baseline among the joined `axes`.

    Without a new one the stored question stays, since it chose how many trials the points have. It goes only with a
    spec that `fills_store`, by running every stored point to its cap.
    """
    owner = asked if asked.question else stored
    if (question := owner.question) is None:
        return None
    if any(asked.precisions):
        fix = "Keep `decide`, or first run every point to its cap without either, or use a new --store."
        raise refusal(["precision: the stored trials were stopped by `decide`"], fix)
    if owner is stored and fills_store:
        return None
    if question.baseline is None:
        return question
    label = spelled(owner.axes[question.positions(owner)[0]].labels[question.baseline])
    (axis,) = (each for each in axes if each.key in question.along)
    return replace(question, baseline=list(map(spelled, axis.labels)).index(label))


def grown(stored: Study, asked: Study) -> Growth:
    """The study that holds both. It has only the points that one of them asks for, and keeps the stored one's tuning.

    Raises InputError if stored results would change their meaning.
    """
    growth = _grown(stored.as_asked(), asked.as_asked())
    points = list(growth.study.points)
    for point, number in zip(stored.points, growth.stored, strict=True):
        if point.choice:
            points[number] = points[number].tuned(point.choice)
    return growth._replace(study=replace(growth.study, points=tuple(points)))


def _grown(stored: Study, asked: Study) -> Growth:
    if stored.protocol != asked.protocol:
        raise refusal([f"protocol: stored {stored.protocol}, now {asked.protocol}"], "Use a new --store.")
    if edited := [
        name for name, known_as in asked.files.digests.items() if stored.files.digests.get(name, known_as) != known_as
    ]:
        lines = [f"{name}: was edited since the stored trials ran" for name in edited]
        raise refusal(lines, "Restore the file, or use a new --store.")
    axes = _joined_axes(stored, asked)
    positions = [{spelled(label): i for i, label in enumerate(axis.labels)} for axis in axes]
    old, new = (
        [tuple(position[labels[axis.key]] for axis, position in zip(axes, positions, strict=True)) for labels in placed]
        for placed in (_placed(stored, asked, False), _placed(asked, stored, True))
    )
    points = {index: replace(point, index=index) for index, point in zip(old, stored.points, strict=True)}
    if not points.keys() & set(new):
        moved = [replace(point, index=index) for index, point in zip(new, asked.points, strict=True)]
        check_neighbours(axes, list(points.values()), moved, {*stored.written, *asked.written})
    asked_trials = {index: point.trials for index, point in zip(new, asked.points, strict=True)}
    fills_store = all(asked_trials.get(index, 0) >= point.trials for index, point in points.items())
    question = _question_after(stored, asked, axes, fills_store)
    for index, point in zip(new, asked.points, strict=True):
        before = points.get(index, point)
        if before.settings != point.settings:
            raise refusal(differences(before.settings, point.settings))
        if point.trials >= before.trials:  # a short run does not change what a larger count of trials means
            precision = under_stored_rule(point.precision, stored)
            points[index] = Point(index, before.settings, point.trials, precision=precision)
    if question:
        points = {index: replace(point, precision=None) for index, point in points.items()}

    variables = joined(stored.variables, asked.variables)
    numbers = {index: number for number, index in enumerate(sorted(points))}
    study = replace(
        asked,
        axes=named(axes, {*kind_of(asked).reserved, *(each.name for each in variables)}),
        points=tuple(points[index] for index in numbers),
        variables=variables,
        question=question,
        kept_paths=stored.kept_paths if asked.kept_paths is None else asked.kept_paths,
        files=stored.files.joined(asked.files),
        written=stored.written if len(points) == len(old) else tuple(sorted({*stored.written, *asked.written})),
    )
    study = with_named_draws(study, (*stored.draws, *asked.draws))
    return Growth(study, [numbers[index] for index in old], [numbers[index] for index in new])
