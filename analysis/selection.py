"""Choosing points of a study by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from mppilab.study.description import Axis, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.labels import find_axes as find_axes
from mppilab.study.labels import find_axis as find_axis
from mppilab.study.labels import find_label as find_label
from mppilab.study.labels import label_position

# Labels by axis, or "AXIS=LABEL" and "AXIS=LABEL,LABEL" as the command line takes them.
Where = Mapping[str, Any] | Sequence[str]


def is_replication(axis: Axis) -> bool:
    """Whether its labels differ in nothing but their random numbers."""
    return set(axis.sets) == {"seed"}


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
        if label_position(axis, labels) is not None or not isinstance(labels, str | list | tuple | set):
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
