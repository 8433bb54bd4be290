"""`table` and `compare`: tidy frames of estimates, and of paired differences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis import caveats
from mppilab.analysis.metrics import default_metrics, find_metrics
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, find_axis, find_label, select
from mppilab.analysis.stats.means import notes, tail
from mppilab.analysis.stats.paired import holm, trials_to_settle
from mppilab.study.description import Axis, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

ESTIMATE_COLUMNS = ["metric", "n", "estimate", "low", "high", "method"]

_COMPARED = {
    "episode": ("terminal_cost", "goal_rate", "collision_rate", "timeout_rate"),
    "calibration": ("final_error", "crossover"),
    "learning": ("reward", "final_reward", "final_error"),
}


def _frame(study: Study, rows: list[dict[str, Any]], columns: list[str], **about: Any) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=[*(axis.dim for axis in study.axes), *columns])
    frame.attrs.update(name=study.name, **about)
    return frame


def _about(data: PointData, prefix: str = "") -> str:
    return notes(*(prefix + note for note in (caveats.diverged(data), caveats.capped(data)) if note))


def is_replication(axis: Axis) -> bool:
    """Whether its labels differ in nothing but their random numbers."""
    return set(axis.sets) == {"seed"}


def estimates(store: Store, points: Sequence[Point], metrics: Sequence[str] | None, confidence: float) -> pd.DataFrame:
    tail(confidence)
    study, rows = store.study, []
    chosen = find_metrics(study, metrics or default_metrics(study))
    for point in points:
        data = PointData(store, point)
        warning = _about(data)
        for metric in chosen:
            interval = metric.estimate(data, confidence)
            row = {**study.labels(point), "metric": metric.name, **interval._asdict()}
            rows.append(row | {"note": notes(warning, interval.note), "censored_at": metric.censored_at(data)})
    units = {metric.name: metric.units for metric in chosen}
    return _frame(study, rows, [*ESTIMATE_COLUMNS, "note", "censored_at"], confidence=confidence, units=units)


def main_metric(store: Store, points: Sequence[Point]) -> str:
    """The metric that a figure or a report leads with. A terminal cost says nothing if no episode ends."""
    if store.study.protocol != "episode":
        return default_metrics(store.study)[0]
    pieces = (rows.values["terminal_cost"] for point in points for rows in store.rows(point, ["terminal_cost"]))
    return "terminal_cost" if any(piece.any() for piece in pieces) else "tracking_error"


def table(
    store: Location, *, metrics: Sequence[str] | None = None, where: Where = (), confidence: float = 0.95
) -> pd.DataFrame:
    """A row for each point and metric. Where `censored_at` is T, an infinite value means "> T"."""
    return reading(store, lambda opened: estimates(opened, select(opened.study, where), metrics, confidence))


def differences(
    store: Store, points: Sequence[Point], position: int, base: int, metrics: Sequence[str] | None, confidence: float
) -> pd.DataFrame:
    """Each of the points against the one that has label `base` on the axis at `position`."""
    tail(confidence)
    study, axis = store.study, store.study.axes[position]
    own = [name for name in default_metrics(study) if name in {each.name for each in study.variables}]
    chosen = find_metrics(study, metrics or [*_COMPARED[study.protocol], *own])
    by_index, by_chance = {point.index: point for point in study.points}, is_replication(axis)
    rows, results = [], []
    for point in points:
        baseline = by_index.get((*point.index[:position], base, *point.index[position + 1 :]))
        if baseline is None or baseline is point:
            continue
        sides = PointData(store, point), PointData(store, baseline)
        warning = notes("seeds differ by chance alone" * by_chance, _about(sides[0]), _about(sides[1], "baseline: "))
        for metric in chosen:
            results.append(result := metric.difference(*sides, confidence))
            rows.append(
                {**study.labels(point), "metric": metric.name, **result._asdict(), "note": notes(warning, result.note)}
            )
    columns = [*ESTIMATE_COLUMNS, "p_value", "p_adjusted", "trials_needed", "note"]
    units = {metric.name: metric.units for metric in chosen}
    frame = _frame(study, rows, columns, confidence=confidence, units=units, along=axis.dim, baseline=axis.labels[base])
    frame["p_adjusted"] = frame.groupby("metric")["p_value"].transform(holm)
    tests = max(len(rows) // len(chosen), 1)
    frame["trials_needed"] = [
        trials_to_settle(result, confidence, tests) if adjusted > 1 - confidence and not by_chance else np.nan
        for result, adjusted in zip(results, frame["p_adjusted"], strict=True)
    ]
    return frame


def compare(
    store: Location,
    along: str,
    baseline: Any,
    *,
    metrics: Sequence[str] | None = None,
    where: Where = (),
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Each label of an axis minus its baseline, on the trials that both have.

    Holm's correction is over the rows of each metric. `trials_needed` is set where a row is inconclusive.
    """

    def work(opened: Store) -> pd.DataFrame:
        position = find_axis(opened.study, along)
        base = find_label(opened.study.axes[position], baseline)
        frame = differences(opened, select(opened.study, where), position, base, metrics, confidence)
        if frame.empty:
            raise InputError(f"there is nothing to compare with {baseline}: {along} needs a second label.")
        return frame

    return reading(store, work)
