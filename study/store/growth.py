"""Joins a stored study and a newly asked one, or refuses if old results would change their meaning."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mppilab.study.description import Axis, Label, Point, Settings, Study, flatten
from mppilab.study.errors import InputError
from mppilab.study.labels import as_labels, named, spelled

Labels = dict[str, str]  # spelled, by axis key

_SELECTED = {"environment": "base", "controller": "kind", "estimator": "rule", "route": "kind"}
_MOST_SHOWN = 12
_MOST_COMPARED = 200  # points, in search of the smallest change to report


class Growth(NamedTuple):
    study: Study
    stored: list[int]  # where each stored point now is in `study.points`
    asked: list[int]  # and each asked point


def _refusal(changes: Sequence[str], fix: str = "") -> InputError:
    fix = fix or "Undo the change, sweep the key with its stored value among the values, or use a new --store."
    lines = "".join(f"\n  {line}" for line in changes[:_MOST_SHOWN])
    return InputError(f"this spec would change the meaning of the stored results:{lines}\n{fix}")


def _differences(old: Settings, new: Settings, excused: Sequence[str] = ()) -> list[str]:
    before, after = flatten(old), flatten(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    keys = [key for key in keys if not any(f"{key}.".startswith(f"{prefix}.") for prefix in excused)]
    # Another system or controller brings other defaults with it, which would bury the one real change.
    for section, selector in _SELECTED.items():
        if f"{section}.{selector}" in keys:
            keys = [key for key in keys if not key.startswith(f"{section}.") or key == f"{section}.{selector}"]
    keys = [key for key in keys if not key.startswith(("system.", "files"))] or keys * (not excused)

    def shown(flat: Mapping[str, Any], key: str) -> str:
        return spelled(flat[key])[:100] if key in flat else "not set"

    return [f"{key}: stored {shown(before, key)}, now {shown(after, key)}" for key in keys]


def _labels(study: Study) -> list[Labels]:
    names = [[spelled(label) for label in axis.labels] for axis in study.axes]
    return [
        {axis.key: names[n][i] for n, (axis, i) in enumerate(zip(study.axes, point.index, strict=True))}
        for point in study.points
    ]


def _identities(study: Study) -> list[tuple[str, ...]]:
    texts: dict[int, str] = {}
    for point in study.points:
        for value in point.settings.values():
            if id(value) not in texts:
                texts[id(value)] = json.dumps(value, sort_keys=True)
    return [tuple(texts[id(point.settings[key])] for key in sorted(point.settings)) for point in study.points]


def _own_label(axis: Axis, settings: Settings) -> str | None:
    """The label that a point has on an axis that its own study lacks, if its settings show it."""
    value: Any = settings
    for part in [axis.key, _SELECTED[axis.key]] if axis.key in _SELECTED else axis.key.split("."):
        value = value.get(part) if isinstance(value, Mapping) else None
    return spelled(value) if not axis.cases and spelled(value) in map(spelled, axis.labels) else None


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
    for point, labels, twin in zip(study.points, own, found, strict=True):
        for axis in lacking:
            label = _own_label(axis, point.settings) or (twin or usual).get(axis.key)
            if label is None:
                others = [each.settings for each in other.points[:_MOST_COMPARED]]
                pairs = [(each, point.settings) if reverse else (point.settings, each) for each in others]
                changes = min((_differences(old, new) for old, new in pairs), key=len)
                fix = f"Keep the axis {axis.key}" if reverse else f"Add the stored setting to the axis {axis.key}"
                raise _refusal(changes, f"{fix}, or use a new --store.")
            labels[axis.key] = label
    return own


def _joined_labels(old: Sequence[Label], new: Sequence[Label]) -> tuple[Label, ...]:
    """The stored labels keep their order. A new one goes after the one it follows in the spec."""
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


def grown(stored: Study, asked: Study) -> Growth:
    """The study that holds both. It has only the points that one of them asks for."""
    if stored.protocol != asked.protocol:
        raise _refusal([f"protocol: stored {stored.protocol}, now {asked.protocol}"], "Use a new --store.")
    if edited := [name for name, content in asked.files.items() if stored.files.get(name, content) != content]:
        lines = [f"{name}: was edited since the stored trials ran" for name in edited]
        raise _refusal(lines, "Restore the file, or use a new --store.")
    axes = _joined_axes(stored, asked)
    positions = [{spelled(label): i for i, label in enumerate(axis.labels)} for axis in axes]
    old, new = (
        [tuple(position[labels[axis.key]] for axis, position in zip(axes, positions, strict=True)) for labels in placed]
        for placed in (_placed(stored, asked, False), _placed(asked, stored, True))
    )
    points = {index: replace(point, index=index) for index, point in zip(old, stored.points, strict=True)}
    if not points.keys() & set(new):
        _check_neighbours(axes, list(points.values()), replace(asked.points[0], index=new[0]))
    for index, point in zip(new, asked.points, strict=True):
        before = points.get(index, point)
        if before.settings != point.settings:
            raise _refusal(_differences(before.settings, point.settings))
        points[index] = Point(index, before.settings, max(before.trials, point.trials))

    variables = {each.name: each for each in stored.variables}
    for each in asked.variables:
        variables[each.name] = max(variables.get(each.name, each), each, key=lambda variable: len(variable.dims))
    numbers = {index: number for number, index in enumerate(sorted(points))}
    study = replace(
        asked,
        axes=named(axes, list(variables)),
        points=tuple(points[index] for index in numbers),
        variables=tuple(variables.values()),
        files={**stored.files, **asked.files},
    )
    return Growth(study, [numbers[index] for index in old], [numbers[index] for index in new])


def _check_neighbours(axes: Sequence[Axis], stored: Sequence[Point], new: Point) -> None:
    """With no point in common, a new point may differ from its nearest stored one only by its labels."""

    def differing(point: Point) -> list[Axis]:
        return [axis for axis, i, j in zip(axes, point.index, new.index, strict=True) if i != j]

    nearest = min(stored, key=lambda point: len(differing(point)))
    if changes := _differences(
        nearest.settings, new.settings, [key for axis in differing(nearest) for key in axis.sets]
    ):
        raise _refusal(changes)
