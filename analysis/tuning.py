"""What tuning tried and chose. Its estimates flatter the winner, and `table` has the unbiased ones."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mppilab.analysis.selection import Where, select
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.labels import shown_labels, spelled
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.manifest import existing_manifest

_SCORES = ["tuned_for", "trials", "estimate", "lacking", "crashed", "chosen", "failed"]


def tuned_points(study: Study, points: Sequence[Point]) -> list[Point]:
    if tuned := [point for point in points if point.choice]:
        return tuned
    if any(point.awaits_tuning for point in points):
        raise InputError("no search has ended yet. `mppilab status` says how to go on.")
    raise InputError(f"{'these points are' if len(points) < len(study.points) else 'this study is'} not tuned.")


def tuned_keys(points: Sequence[Point]) -> list[str]:
    return sorted({key for point in points if point.choice for key in point.choice.best.values})


def short_key(key: str) -> str:
    return key.removeprefix("controller.")


def _frame(study: Study, labels: list[dict[str, Any]], rest: pd.DataFrame) -> pd.DataFrame:
    axes = pd.DataFrame(labels, index=rest.index).rename(columns={name: f"{name} (axis)" for name in rest.columns})
    frame = pd.concat([axes, rest], axis=1)
    frame.attrs.update(name=study.name, shown=shown_labels(study.axes))
    return frame


def choices(study: Study, points: Sequence[Point]) -> pd.DataFrame:
    """A frame for reading, with a row for each tuned point, and its values as a spec would write them."""
    labels, rows = [], []
    for point in points:
        if point.choice:
            values = ", ".join(f"{short_key(key)}={spelled(each)}" for key, each in point.choice.best.values.items())
            labels.append(study.labels(point))
            rows.append({"tuned for": point.settings.tuning.metric, "chosen values": values})
    return _frame(study, labels, pd.DataFrame(rows))


def choices_in(store: Location, where: Where = ()) -> pd.DataFrame:
    study = existing_manifest(open_backend(store)).study
    return choices(study, select(study, where))


def tried(study: Study, points: Sequence[Point]) -> pd.DataFrame:
    labels, rows = [], []
    for point in points:
        assert point.choice is not None
        for number, each in enumerate(point.choice.candidates):
            estimate = math.nan if each.estimate is None else each.estimate
            scores = each.trials, estimate, each.lacking, each.crashed, number == point.choice.chosen, each.failed
            labels.append(study.labels(point))
            rows.append({**each.values, **dict(zip(_SCORES, (point.settings.tuning.metric, *scores), strict=True))})
    frame = pd.DataFrame(rows, columns=[*tuned_keys(points), *_SCORES])
    return _frame(study, labels, frame if frame["failed"].any() else frame.drop(columns="failed"))


def candidates(store: Location, *, where: Where = ()) -> pd.DataFrame:
    """Lists what tuning tried, as `mppilab table --candidates` does.

    These estimates flatter the winner. `table` has unbiased ones, from other trials.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.

    Returns:
        A row for each candidate in the order tried, with its point's labels and a column for each tuned key. `estimate`
        is the metric `tuned_for`, over its own `trials`. Of those, `lacking` had no value, and `crashed` collided or
        diverged. One row of each point is `chosen`. If the code of some failed, a last column `failed` marks them.

    Raises:
        InputError: If there is no study at `store`, the points are not tuned, or no search has ended yet.
    """
    study = existing_manifest(open_backend(store)).study
    return tried(study, tuned_points(study, select(study, where)))
