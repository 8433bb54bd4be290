"""`table` and `compare`: tidy frames of estimates, and of paired differences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis import caveats
from mppilab.analysis.methods import Metric
from mppilab.analysis.metrics import better_direction, default_metrics, find_metrics, usual_metrics
from mppilab.analysis.pooling import Pooling, pooling_note
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, find_axis, find_label, is_replication, select
from mppilab.analysis.stats.arguments import as_number
from mppilab.analysis.stats.means import notes, tail
from mppilab.analysis.stats.paired import holm, trials_to_settle, verdict
from mppilab.analysis.tuning import tuned_keys
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of, is_paired, usual_of
from mppilab.study.labels import shown_labels
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.study.tuning.cautions import cautions

ESTIMATE_COLUMNS = ["metric", "n", "estimate", "low", "high", "method"]
TABLE_COLUMNS = [*ESTIMATE_COLUMNS, "note", "censored_at"]
BY_CHANCE = "seeds differ by chance alone"


def _frame(pooling: Pooling, rows: list[dict[str, Any]], columns: list[str], **about: Any) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=[*(pooling.study.axes[position].dim for position in pooling.kept), *columns])
    frame.attrs.update(name=pooling.study.name, pooled=pooling.dims, shown=shown_labels(pooling.study.axes), **about)
    return frame


def with_room_for(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """An axis may have the name of a column that only some commands add."""
    return frame.rename(columns={name: f"{name} (axis)" for name in columns})


def _about(data: PointData, pooled: int, prefix: str = "") -> str:
    of_tuning = dict.fromkeys(each for member in data.members for each in cautions(data.store.study, member.point))
    found = (
        caveats.failures(data),
        caveats.lacking(data),
        caveats.capped(data),
        pooling_note(data, pooled),
        *of_tuning,
    )
    return notes(*(prefix + note for note in found if note))


def check_not_pooled(pooling: Pooling, positions: Sequence[int]) -> None:
    if both := [pooling.study.axes[position].dim for position in positions if position in pooling.positions]:
        raise InputError(f"{both[0]} cannot be both --along and --pool. Pool another axis.")


def estimate_rows(data: PointData, metrics: Sequence[Metric], confidence: float, pooled: int) -> list[dict[str, Any]]:
    """Without labels. `pooled` is how many points the row should stand for."""
    warning, rows = _about(data, pooled), []
    for metric in metrics:
        interval = metric.estimate(data, confidence)
        row = {"metric": metric.name, **interval._asdict()}
        rows.append(row | {"note": notes(warning, interval.note), "censored_at": metric.censored_at(data)})
    return rows


def _chosen(point: Point, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in point.choice.best.values.items() if key in keys} if point.choice else {}


def estimates(
    store: Store,
    points: Sequence[Point],
    metrics: Sequence[str] | None,
    confidence: float,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    tail(confidence)
    study, pooling = store.study, Pooling(store.study, pool)
    groups, pooled = pooling.rows(points), pooling.count(points)
    clustered = pooling.is_clustered(groups)
    chosen = (
        find_metrics(study, metrics, clustered) if metrics else usual_metrics(study, default_metrics(study), clustered)
    )
    keys = [] if pooling.positions else [key for key in tuned_keys(points) if key not in pooling.labels(points[0])]
    rows = [
        pooling.labels(group[0]) | row | _chosen(group[0], keys)
        for group in groups
        for row in estimate_rows(pooling.data(store, group), chosen, confidence, pooled)
    ]
    units = {metric.name: metric.spec.units for metric in chosen}
    return _frame(pooling, rows, TABLE_COLUMNS + keys, confidence=confidence, units=units, clustered=clustered)


def main_metric(store: Store, points: Sequence[Point]) -> str:
    """The metric that a figure or a report leads with."""
    *preferred, last = usual_of(store.study).leading
    for name in preferred:
        if any(rows.values[name].any() for point in points for rows in store.rows(point, [name])):
            return name
    return last


def table(
    store: Location,
    *,
    metrics: Sequence[str] | None = None,
    where: Where = (),
    confidence: float = 0.95,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    """A row for each point and metric, or one estimate over the axes in `pool`.

    Where `censored_at` is T, an infinite value means "> T". A tuned key has a last column with its chosen values.
    """
    return reading(store, lambda opened: estimates(opened, select(opened.study, where), metrics, confidence, pool))


def _with_baselines(
    pooling: Pooling, points: Sequence[Point], position: int, base: int
) -> list[tuple[list[Point], list[Point]]]:
    """The points of each row that have a baseline, and those baselines."""
    by_index = {point.index: point for point in pooling.study.points}
    baselines = {
        point.index: by_index.get((*point.index[:position], base, *point.index[position + 1 :])) for point in points
    }
    compared = [point for point in points if baselines[point.index] and point.index[position] != base]
    return [(row, [each for point in row if (each := baselines[point.index])]) for row in pooling.rows(compared)]


def differences(
    store: Store,
    points: Sequence[Point],
    position: int,
    base: int,
    metrics: Sequence[str] | None,
    confidence: float,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Each of the points against the one that has label `base` on the axis at `position`."""
    tail(confidence)
    study, axis, pooling = store.study, store.study.axes[position], Pooling(store.study, pool)
    check_not_pooled(pooling, [position])
    pairs, pooled = _with_baselines(pooling, points, position, base), pooling.count(points)
    clustered, by_chance = pooling.is_clustered([side for pair in pairs for side in pair]), is_replication(axis)
    usual = [*usual_of(study).compared, *catalogue_of(study).own_names]
    chosen = find_metrics(study, metrics, clustered) if metrics else usual_metrics(study, usual, clustered)
    rows, results = [], []
    for pair in pairs:
        first, second = pooling.alike(store, pair)
        warning = notes(BY_CHANCE if by_chance else "", _about(first, pooled), _about(second, 0, "baseline: "))
        for metric in chosen:
            results.append(result := metric.difference(first, second, confidence))
            row = {**pooling.labels(first.point), "metric": metric.name, **result._asdict()}
            rows.append(row | {"note": notes(warning, result.note)})
    columns = [*ESTIMATE_COLUMNS, "p_value", "p_adjusted", "trials_needed", "note"]
    units = {metric.name: metric.spec.units for metric in chosen}
    frame = _frame(pooling, rows, columns, confidence=confidence, units=units, clustered=clustered)
    frame.attrs.update(along=axis.dim, baseline=axis.labels[base], paired=is_paired(study))
    frame["p_adjusted"] = frame.groupby("metric")["p_value"].transform(holm)
    tests = max(len(rows) // len(chosen), 1)
    frame["trials_needed"] = [
        trials_to_settle(result, confidence, tests) if adjusted > 1 - confidence and not by_chance else np.nan
        for result, adjusted in zip(results, frame["p_adjusted"], strict=True)
    ]
    return frame


def _add_verdicts(frame: pd.DataFrame, study: Study, margin: float, direction: str | None) -> None:
    if (margin := as_number(margin, "the margin")) <= 0:
        raise InputError(f"the margin must be above 0, in the metric's units, not {margin:g}.")
    better = {name: better_direction(study, name, direction) for name in frame["metric"].unique()}
    significant = frame["p_adjusted"] <= 1 - frame.attrs["confidence"]
    rows = zip(frame["low"], frame["high"], significant, frame["metric"], strict=True)
    verdicts = [verdict(low, high, margin, differs, better[name]) for low, high, differs, name in rows]
    frame.insert(list(frame.columns).index("note"), "verdict", verdicts)
    frame.loc[frame["verdict"] == "equivalent", "trials_needed"] = np.nan
    frame.attrs.update(margin=margin)


def compare(
    store: Location,
    along: str,
    baseline: Any,
    *,
    metrics: Sequence[str] | None = None,
    where: Where = (),
    confidence: float = 0.95,
    pool: str | Sequence[str] = (),
    margin: float | None = None,
    direction: str | None = None,
) -> pd.DataFrame:
    """Each label of an axis minus its baseline, on the trials that both have.

    Holm's correction is over the rows of each metric. `trials_needed` is set where a row is inconclusive.
    A `margin`, in the metric's units, adds a `verdict`, for which `direction` says if "min" or "max" is better.
    """

    def work(opened: Store) -> pd.DataFrame:
        if direction is not None and (margin is None or not metrics):
            raise InputError("--direction needs a --margin to judge by, and the --metric that it is meant for.")
        position = find_axis(opened.study, along)
        base = find_label(opened.study.axes[position], baseline)
        frame = differences(opened, select(opened.study, where), position, base, metrics, confidence, pool)
        if frame.empty:
            raise InputError(f"there is nothing to compare with {baseline}: {along} needs a second label.")
        if margin is not None:
            _add_verdicts(frame, opened.study, margin, direction)
        return frame

    return reading(store, work)
