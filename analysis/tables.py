"""`table` and `compare`: tidy frames of estimates, and of paired differences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis import estimate_notes
from mppilab.analysis.deciding.comparisons import fair_verdict
from mppilab.analysis.deciding.levels import pair_count, pair_level
from mppilab.analysis.deciding.wording import about_stopping
from mppilab.analysis.methods import Metric, lucky_replicates
from mppilab.analysis.metrics import (
    better_direction,
    comparable_name,
    decided_metrics,
    default_metrics,
    find_metrics,
    is_compared_by,
    usual_metrics,
)
from mppilab.analysis.pooling import Pooling, pooling_note
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, find_axis, find_label, is_replication, select
from mppilab.analysis.stats.arguments import as_number
from mppilab.analysis.stats.means import notes, single_notes, tail
from mppilab.analysis.stats.paired import Difference, holm, trials_to_settle
from mppilab.analysis.stats.sequences import is_doubtful
from mppilab.analysis.text.table_layout import label_in_words
from mppilab.analysis.tuning import tuned_keys
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of, clock_of, is_paired, usual_of
from mppilab.study.labels import shown_labels
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.study.tuning.search_warnings import cautions

ESTIMATE_COLUMNS = ["metric", "n", "estimate", "low", "high", "method"]
TABLE_COLUMNS = [*ESTIMATE_COLUMNS, "note", "censored_at"]
BY_CHANCE = "seeds differ by chance alone"


def labelled_frame(pooling: Pooling, rows: list[dict[str, Any]], columns: list[str], **about: Any) -> pd.DataFrame:
    """A frame of the rows' labels and these columns. `about` goes into its attrs, and must hold the `confidence`."""
    frame = pd.DataFrame(rows, columns=[*(pooling.study.axes[position].dim for position in pooling.kept), *columns])
    frame.attrs.update(name=pooling.study.name, pooled=pooling.dims, shown=shown_labels(pooling.study.axes), **about)
    frame.attrs.update(about_stopping(pooling.study, about["confidence"]))
    return frame


def with_room_for(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Renames any axis that has the name of one of these columns, which only some commands add, to "NAME (axis)"."""
    return frame.rename(columns={name: f"{name} (axis)" for name in columns})


def about_trials(data: PointData, pooled: int, prefix: str = "") -> str:
    """The notes that hold for every metric of these trials. `pooled` is how many points they should stand for."""
    of_tuning = dict.fromkeys(each for member in data.members for each in cautions(data.store.study, member.point))
    found = (
        estimate_notes.failures(data),
        estimate_notes.lacking(data),
        estimate_notes.older_rules(data),
        estimate_notes.capped(data),
        pooling_note(data, pooled),
        *of_tuning,
    )
    return notes(*(prefix + note for note in single_notes(notes(*found))))


def name_along(study: Study, point: Point, positions: Sequence[int]) -> str:
    """What tells a point from its rivals, for a note."""
    return ", ".join(label_in_words(study.axes[i].dim, study.axes[i].labels[point.index[i]]) for i in positions)


def _usual_at(metrics: Sequence[Metric], at_any: Sequence[str], at_these: Sequence[str]) -> list[Metric]:
    """The metrics, without those that are usual only at other points, as a goal rate is beside a task with no goal."""
    return [metric for metric in metrics if metric.name in at_these or metric.name not in at_any]


def check_not_pooled(pooling: Pooling, positions: Sequence[int]) -> None:
    if both := [pooling.study.axes[position].dim for position in positions if position in pooling.positions]:
        raise InputError(f"{both[0]} cannot be both --along and --pool. Pool another axis.")


def estimate_rows(data: PointData, metrics: Sequence[Metric], confidence: float, pooled: int) -> list[dict[str, Any]]:
    """A row for each metric, without the point's labels. `pooled` is how many points the row should stand for."""
    warning, rows = about_trials(data, pooled), []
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
    usual = [] if metrics else default_metrics(study, points)
    chosen = (find_metrics if metrics else usual_metrics)(study, metrics or usual, clustered, groups)
    keys = [] if pooling.positions else [key for key in tuned_keys(points) if key not in pooling.labels(points[0])]
    rows: list[dict[str, Any]] = [
        pooling.labels(group[0]) | row | _chosen(group[0], keys)
        for group in groups
        for row in estimate_rows(
            pooling.data(store, group), _usual_at(chosen, usual, default_metrics(study, group)), confidence, pooled
        )
    ]
    in_seconds = {each.name: comparable_name(study, each.name, [points]) for each in chosen if each.spec.of_episodes}
    for row in rows:
        if (other := in_seconds.get(row["metric"], row["metric"])) != row["metric"]:
            row["note"] = notes(row["note"], f"steps differ in length between the points (see {other})")
    units = {metric.name: metric.spec.units for metric in chosen}
    return labelled_frame(pooling, rows, TABLE_COLUMNS + keys, confidence=confidence, units=units, clustered=clustered)


def main_metric(store: Store, points: Sequence[Point]) -> str:
    """The metric that a figure or a report leads with."""
    if store.study.question and store.study.question.metric:
        return store.study.question.metric
    *preferred, last = usual_of(store.study, points).leading
    for name in preferred:
        if any(PointData(store, point).sample(catalogue_of(store.study).find(name)).values.any() for point in points):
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
    """Estimates each metric at each point, with a confidence interval, as `mppilab table` does.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        metrics: The metrics' names, such as "goal_rate" or "steps_if_goal_q90", or "all". The default is the study's
            usual ones.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.
        pool: An axis or several, such as "seed", whose labels are pooled into one estimate.

    Returns:
        A row for each point and `metric`: the point's labels, `n`, `estimate`, `low`, `high`, `method` and `note`. Read
        the note, which warns of anything that could mislead. Where `censored_at` is T, an infinite value means "> T".
        Each tuned key has a last column with its chosen values.

    Raises:
        InputError: If there is no study at `store`, an axis, label or metric is unknown, or a metric cannot be pooled.

    Example:
        With the store from the example of `mppilab.study.import_results`:

        >>> from mppilab import analysis
        >>> frame = analysis.table("runs.zarr", metrics=["crashed"])
        >>> frame[["planner", "n", "estimate", "low", "high"]].round(3)
          planner   n  estimate    low   high
        0     pid  50       0.4  0.276  0.538
        1     mpc  50       0.1  0.043  0.214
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


def _checked_margin(margin: float, metrics: Sequence[Metric], points: Sequence[Point]) -> float:
    if (margin := as_number(margin, "the margin")) <= 0:
        raise InputError(f"the margin must be above 0, in the metric's units, not {margin:g}.")
    clocks = [clock_of(point.settings) for point in points]
    for metric in metrics:
        other_fix = ", or choose another --metric" if len(metrics) > 1 else ""
        metric.spec.check_margin(margin, [(clock.most_steps, clock.step_seconds) for clock in clocks], other_fix)
    return margin


def _margins(
    study: Study, margin: float | None, metrics: Sequence[Metric], points: Sequence[Point]
) -> dict[str, float]:
    """The margin of each metric that gets a verdict: the one given, or else the run's for the metric it decided by."""
    if margin is not None:
        return dict.fromkeys((metric.name for metric in metrics), _checked_margin(margin, metrics, points))
    return {each.name: study.question.margin for each in metrics if study.question and is_compared_by(study, each.name)}


def _add_verdicts(
    frame: pd.DataFrame,
    margins: dict[str, float],
    better: dict[str, str | None],
    judged: Sequence[tuple[Difference, estimate_notes.Survival]],
    is_sequential: bool,
) -> None:
    verdicts = []
    for name, p_adjusted, (result, survival) in zip(frame["metric"], frame["p_adjusted"], judged, strict=True):
        if name not in margins:
            verdicts.append("")
        elif is_sequential and is_doubtful(result):
            verdicts.append("undecided")
        else:
            is_significant = p_adjusted <= 1 - frame.attrs["confidence"]
            verdicts.append(fair_verdict(result, survival, margins[name], is_significant, better[name]))
    frame.insert(list(frame.columns).index("note"), "verdict", verdicts)
    frame.loc[frame["verdict"] == "equivalent", "trials_needed"] = np.nan
    frame.attrs.update(margin=next(iter(margins.values())))


def _usually_compared(study: Study, points: Sequence[Point]) -> list[str]:
    return [*usual_of(study, points).compared, *catalogue_of(study).own_names, *decided_metrics(study)]


def differences(
    store: Store,
    points: Sequence[Point],
    position: int,
    base: int,
    metrics: Sequence[str] | None,
    confidence: float,
    pool: str | Sequence[str] = (),
    margin: float | None = None,
    direction: str | None = None,
) -> pd.DataFrame:
    """The frame of `compare`: each of the points against the one that has label `base` on the axis at `position`."""
    tail(confidence)
    study, axis, pooling = store.study, store.study.axes[position], Pooling(store.study, pool)
    check_not_pooled(pooling, [position])
    pairs, pooled = _with_baselines(pooling, points, position, base), pooling.count(points)
    clustered, by_chance = pooling.is_clustered([side for pair in pairs for side in pair]), is_replication(axis)
    compared = [own + baselines for own, baselines in pairs]
    everyone = [point for group in compared for point in group] or list(points)
    usual = [] if metrics else _usually_compared(study, everyone)
    chosen = (find_metrics if metrics else usual_metrics)(study, metrics or usual, clustered, compared)
    margins = _margins(study, margin, chosen, everyone)
    # Under a question the intervals hold all at once, as the run's did, so that the verdicts are the run's.
    family = pair_count(study, len(pairs))
    level = pair_level(study, confidence, len(pairs)) if study.question else confidence
    better = {metric.name: better_direction(study, metric.name, direction, everyone) for metric in chosen}
    rows, results, judged = [], [], []
    for pair, group in zip(pairs, compared, strict=True):
        first, second = sides = pooling.alike(store, pair)
        names = [name_along(study, data.point, [position]) for data in sides]
        warning = notes(
            BY_CHANCE if by_chance else "", about_trials(first, pooled), about_trials(second, 0, "baseline: ")
        )
        # More trials settle nothing between seeds, nor where the seed is the independent unit.
        trials_help = not by_chance and len(lucky_replicates(first, second)) < 2
        for metric in _usual_at(chosen, usual, _usually_compared(study, group)):
            result = metric.difference(first, second, level)
            results.append(result if trials_help else None)
            survival = estimate_notes.survival(metric.spec, sides, names, result, better[metric.name])
            judged.append((result, survival))
            row = {**pooling.labels(first.point), "metric": metric.name, **result._asdict()}
            rows.append(row | {"note": notes(warning, result.note, survival.note)})
    columns = [*ESTIMATE_COLUMNS, "p_value", "p_adjusted", "trials_needed", "note"]
    units = {metric.name: metric.spec.units for metric in chosen}
    frame = labelled_frame(pooling, rows, columns, confidence=confidence, units=units, clustered=clustered)
    frame.attrs.update(along=axis.dim, baseline=axis.labels[base], paired=is_paired(study))
    if study.question:
        frame["p_adjusted"], tests = np.minimum(frame["p_value"] * family, 1), dict.fromkeys(frame["metric"], 1)
        frame.attrs.update(simultaneous=family)
    else:
        frame["p_adjusted"] = frame.groupby("metric")["p_value"].transform(holm)
        tests = frame["metric"].value_counts().to_dict()
    frame["trials_needed"] = [
        trials_to_settle(result, level, tests[name]) if result and adjusted > 1 - confidence else np.nan
        for result, name, adjusted in zip(results, frame["metric"], frame["p_adjusted"], strict=True)
    ]
    if margins:
        _add_verdicts(frame, margins, better, judged, study.question is not None)
    return frame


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
    """Compares each label of an axis with a baseline, as `mppilab compare` does.

    Each difference is paired, over the trials that both sides have, unless the runs were imported unpaired. In a store
    that ran under `decide`, the intervals allow for the stopping and hold all at once.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        along: The axis to compare along.
        baseline: The label that is subtracted from the others.
        metrics: The metrics' names, or "all". The default is the study's usual ones.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.
        pool: An axis or several, such as "seed", whose labels are pooled into one estimate.
        margin: A difference within ±`margin`, in the metric's units, counts as equivalent. It adds a `verdict`. In a
            store that ran under `decide`, the question's metric gets the question's margin by default.
        direction: Whether the "min" or the "max" is better, for the verdict. It needs `margin` and `metrics`.

    Returns:
        A row for each compared point and `metric`: its labels, `n`, the difference as `estimate`, `low` and `high`,
        `method`, `p_value` and `note`. `p_adjusted` has Holm's correction over the rows of each metric, or under
        `decide` Bonferroni's over the pairs. Where a row is inconclusive, `trials_needed` says about how many trials
        would settle it.

    Raises:
        InputError: If an axis, label or metric is unknown, the axis has no second label, or the margin is not positive
            or exceeds the metric's range.

    Example:
        With the store from the example of `mppilab.study.import_results`:

        >>> from mppilab import analysis
        >>> frame = analysis.compare("runs.zarr", "planner", "pid", metrics=["crashed"], margin=0.05, direction="min")
        >>> frame[["planner", "estimate", "verdict"]]
          planner  estimate verdict
        0     mpc      -0.3  better
    """

    def work(opened: Store) -> pd.DataFrame:
        if direction is not None and (margin is None or not metrics):
            raise InputError("--direction needs a --margin to judge by, and the --metric that it is meant for.")
        position = find_axis(opened.study, along)
        base = find_label(opened.study.axes[position], baseline)
        points = select(opened.study, where)
        frame = differences(opened, points, position, base, metrics, confidence, pool, margin, direction)
        if frame.empty:
            raise InputError(f"there is nothing to compare with {baseline}: {along} needs a second label.")
        return frame

    return reading(store, work)
