"""Choosing points of a study by their labels."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from mppilab.study.description import Axis, Point, Study
from mppilab.study.errors import InputError, suggestion
from mppilab.study.labels import short_labels, spelled
from mppilab.study.text import number

# Labels by axis, or "AXIS=LABEL" and "AXIS=LABEL,LABEL" as the command line takes them.
Where = Mapping[str, Any] | Sequence[str]


def find_axis(study: Study, name: str) -> int:
    name = unicodedata.normalize("NFC", name.strip())
    for position, axis in enumerate(study.axes):
        if name in (axis.dim, axis.key):
            return position
    raise InputError(f"the study has no axis {name!r}. {suggestion(name, [axis.dim for axis in study.axes])}")


def find_axes(study: Study, names: str | Sequence[str]) -> list[int]:
    """One name, several, or several with commas between them."""
    known = {name for axis in study.axes for name in (axis.dim, axis.key)}
    listed = [names] if isinstance(names, str) else names
    return sorted(
        {find_axis(study, name) for each in listed for name in ([each] if each in known else each.split(","))}
    )


def is_replication(axis: Axis) -> bool:
    """Whether its labels differ in nothing but their random numbers."""
    return set(axis.sets) == {"seed"}


def _position(axis: Axis, label: Any) -> int | None:
    text = unicodedata.normalize("NFC", spelled(label.item() if hasattr(label, "item") else label).strip())
    names = [spelled(each) for each in axis.labels]
    for wanted in (text, spelled(number(text)) if number(text) is not None else text):
        if wanted in names:
            return names.index(wanted)
    if full := [label for label, short in short_labels(axis).items() if short == text]:
        return axis.labels.index(full[0])
    loose = [i for i, name in enumerate(names) if name.lower().replace(" ", "") == text.lower().replace(" ", "")]
    return loose[0] if len(loose) == 1 else None


def find_label(axis: Axis, label: Any) -> int:
    if (position := _position(axis, label)) is None:
        raise InputError(f"{axis.dim} has no label {label!r}. {suggestion(label, map(spelled, axis.labels[:40]))}")
    return position


def select(study: Study, where: Where = ()) -> list[Point]:
    if isinstance(where, Mapping):
        filters = list(where.items())
    else:
        texts = [where] if isinstance(where, str) else where
        if wrong := [text for text in texts if "=" not in text]:
            raise InputError(f"--where takes AXIS=LABEL, as in environment=uav, not {wrong[0]!r}.")
        filters = [(text.partition("=")[0], text.partition("=")[2]) for text in texts]
    allowed: dict[int, set[int]] = {}
    for name, labels in filters:
        axis = study.axes[position := find_axis(study, name)]
        if _position(axis, labels) is not None or not isinstance(labels, str | list | tuple | set):
            labels = [labels]
        elif isinstance(labels, str):
            labels = labels.split(",")
        allowed.setdefault(position, set()).update(find_label(axis, label) for label in labels)
    points = [point for point in study.points if all(point.index[i] in kept for i, kept in allowed.items())]
    if not points:
        raise InputError("no point of the study has all those labels. `mppilab status` lists the points.")
    return points


def label_counts(points: Sequence[Point]) -> list[int]:
    """For each axis, how many of its labels the points have."""
    return [len(set(positions)) for positions in zip(*(point.index for point in points), strict=True)]
