"""A report's section on which draws drive the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.explaining.effects import explained
from mppilab.analysis.explaining.explanation import as_frame, metric_to_explain
from mppilab.analysis.explaining.figure import MOST_POINTS, explanation_figure
from mppilab.analysis.reporting.pictures import Picture, picture
from mppilab.analysis.text.table_layout import Sheet, sheets_of
from mppilab.study.description import Point
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.store.reader import Store


class Causes(NamedTuple):
    metric: str
    findings: list[str]
    figure: Picture | None
    shares: Sheet
    note: str


def causes(store: Store, points: Sequence[Point], metrics: Sequence[str] | None, confidence: float) -> Causes | None:
    """Explains the first of `metrics` that is a rate or a mean, or None for a study without draws.

    Many points are thinned evenly.
    """
    if not (study := store.study).draws:
        return None
    shown = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, MOST_POINTS).round().astype(int))]
    asked = (name for name in metrics or () if catalogue_of(study).find(name).is_mean)
    metric = metric_to_explain(store, shown, next(asked, None))
    every, figure = explained(store, study, shown, metric, confidence), None
    frame = as_frame(study, every, metric, confidence)
    if any(each.named for each in every):
        figure = picture(
            f"{metric.name} against the draws", lambda: explanation_figure(study, every, metric, confidence)
        )
    note = f"These are {len(shown)} of the {len(points):,} points; mppilab explain takes any others."
    findings, frame.attrs["findings"] = frame.attrs["findings"], []
    return Causes(metric.name, findings, figure, sheets_of(frame)[0], note if len(shown) < len(points) else "")
