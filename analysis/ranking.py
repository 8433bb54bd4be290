"""`rank`: the points that could be the best, and each one's gap to it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mppilab.analysis import estimate_notes
from mppilab.analysis.deciding.levels import pair_level
from mppilab.analysis.deciding.wording import about_stopping
from mppilab.analysis.methods import Metric, lucky_replicates
from mppilab.analysis.metrics import Compared, better_direction, comparable_name, find_metrics
from mppilab.analysis.pooling import Pooling
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, find_axes, is_replication, select
from mppilab.analysis.stats.best import Gaps, gaps_from_leads, gaps_to_best, pair_confidence
from mppilab.analysis.stats.means import mean_interval, notes, tail
from mppilab.analysis.stats.sequences import is_doubtful
from mppilab.analysis.tables import (
    BY_CHANCE,
    TABLE_COLUMNS,
    check_not_pooled,
    estimate_rows,
    main_metric,
    name_along,
    with_room_for,
)
from mppilab.study.description import Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import is_paired
from mppilab.study.labels import shown_labels
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

_GAP_COLUMNS = ["gap", "gap_low", "gap_high", "could_be_best"]
_SIGNS = {"max": 1, "min": -1}


class _Ranking(NamedTuple):
    gaps: Gaps
    notes: list[str]
    method: str


def _by_matrix(sides: Sequence[PointData], metric: MetricSpec, direction: str, confidence: float) -> _Ranking:
    """Ranks all the sides at once, which is quick. It needs paired, independent trials that all count."""
    samples = [data.sample(metric) for data in sides]
    draws = [np.unique(data.draw_of(each.trials)) for data, each in zip(sides, samples, strict=True)]
    every_draw = np.unique(np.concatenate(draws))
    values = np.full((len(sides), len(every_draw)), np.nan)
    for row, data, sample, own in zip(values, sides, samples, draws, strict=True):
        row[np.searchsorted(every_draw, own)] = _SIGNS[direction] * data.independent(sample)
    gaps, found = gaps_to_best(values, confidence, metric.bounds if metric.is_bounded else None), []
    for position, data in enumerate(sides):
        leads, leader = values[gaps.leader] - values[position], sides[gaps.leader]
        doubt = "" if metric.is_bounded or data is leader else mean_interval(leads[~np.isnan(leads)]).note
        is_uneven = not np.array_equal(draws[position], draws[gaps.leader])
        found.append(
            notes(
                doubt,
                "the gap is over the trials that the leader has too" if is_uneven else "",
                estimate_notes.rare_values(metric, data, (gaps.high[position] - gaps.low[position]) / 2, confidence),
                estimate_notes.outcomes_differ(metric, data, leader),
            )
        )
    return _Ranking(gaps, found, "paired Agresti-Coull" if metric.is_bounded else "paired t")


def _by_pairs(
    sides: Sequence[PointData], names: Sequence[str], metric: Metric, direction: str, confidence: float
) -> _Ranking:
    """Ranks the sides pair by pair. Each pair is judged as `compare` judges it, so that the two agree."""
    study, level, sign = sides[0].study, pair_confidence(confidence, len(sides)), _SIGNS[direction]
    if study.question:
        level = pair_level(study, confidence, math.comb(len(sides), 2))

    @functools.cache
    def judged(i: int, j: int) -> tuple[np.ndarray, str, str]:
        """The lead of i over j with its limits, its note and its method."""
        if i > j:
            (estimate, low, high), note, method = judged(j, i)
            return np.array([-estimate, -high, -low]), note, method
        if i == j:
            return np.zeros(3), "", ""
        result = metric.difference(sides[i], sides[j], level)
        survival = estimate_notes.survival(metric.spec, (sides[i], sides[j]), (names[i], names[j]), result, direction)
        low, high = sorted((sign * result.low, sign * result.high)) if result.n else (-np.inf, np.inf)
        if survival.flatters or not result.p_value <= 1 - level or (study.question and is_doubtful(result)):
            low, high = min(low, 0), max(high, 0)
        estimate = 0 if survival.flatters else sign * result.estimate
        return np.array([estimate, low, high]), notes(result.note, survival.note), result.method

    def failure_rate(point: int) -> float:
        failed = sides[point].uncounted_failures(metric.spec, direction).values
        return failed.mean() if len(failed) else np.inf

    points = range(len(sides))
    gaps = gaps_from_leads(lambda i: np.transpose([judged(i, j)[0] for j in points]), sorted(points, key=failure_rate))
    _, found, methods = zip(*(judged(gaps.leader, point) for point in points), strict=True)
    return _Ranking(gaps, list(found), max(methods, key=len))


def _add_gaps(
    sides: Sequence[PointData],
    rows: list[dict[str, Any]],
    along: Sequence[int],
    metric: Metric,
    direction: str,
    confidence: float,
) -> str:
    """Adds the gaps to the rows of one ranking, with `leads` for the leader's, and returns their method."""
    spec, entrants = metric.spec, []
    never_crashing_wins = spec.shuns_crashes(direction) and any(row["n"] for row in rows)
    for data, row in zip(sides, rows, strict=True):
        if row["n"] or not len(data.finished) or never_crashing_wins:
            entrants.append((data, row))
        else:
            row.update(gap=np.nan, could_be_best=False, note=notes(row["note"], "has no value, so it is not ranked"))
    if not entrants:
        return ""
    sides, rows = [data for data, _ in entrants], [row for _, row in entrants]
    is_repeated = len(lucky_replicates(*(data for data in sides if len(data.finished)))) > 1
    leaves_out = spec.given or any(data.uncounted_failures(spec, direction).values.any() for data in sides)
    if is_repeated or leaves_out or sides[0].study.question or not is_paired(sides[0].study):
        names = [name_along(data.study, data.point, along) for data in sides]
        gaps, found, method = _by_pairs(sides, names, metric, direction, confidence)
    else:
        gaps, found, method = _by_matrix(sides, spec, direction, confidence)
    for position, (row, note) in enumerate(zip(rows, found, strict=True)):
        row.update(zip(_GAP_COLUMNS, (each[position].item() for each in gaps[:4]), strict=True))
        note = note.replace("every value is the same", "every trial differs alike from the leader's")
        if not set(note.split("; ")) <= set(row["note"].split("; ")):  # or a row would have two unlike counts
            note = note.replace("values are not finite", "differences from the leader are not finite")
        row["note"] = notes(row["note"], note, "" if is_repeated else estimate_notes.one_draw(*sides))
    rows[gaps.leader]["leads"] = True
    return method


def _contests(pooling: Pooling, points: Sequence[Point], along: Sequence[int]) -> list[list[list[Point]]]:
    """The rows of each ranking. Each row pools only the labels that all of them have."""
    found: dict[tuple[int, ...], list[list[Point]]] = {}
    for row in pooling.rows(points):
        found.setdefault(tuple(row[0].index[i] for i in pooling.kept if i not in along), []).append(row)
    contests = []
    for rows in found.values():
        if not (shared := set.intersection(*(set(map(pooling.place, row)) for row in rows))):
            raise InputError(
                f"the ranked points share no label of {', '.join(pooling.dims)}. Narrow them with --where."
            )
        contests.append([[point for point in row if pooling.place(point) in shared] for row in rows])
    return contests


def _chosen_metric(store: Store, name: str, clustered: bool, compared: Compared) -> Metric:
    metric, *others = find_metrics(store.study, [name], clustered, compared)
    if others:
        raise InputError(f"rank takes one metric, not {name!r}.")
    if not metric.spec.is_mean:
        raise InputError(
            f"rank needs a rate or a mean, and {metric.name} is neither. `compare` tests it against a baseline."
        )
    return metric


def ranked(
    store: Store,
    points: Sequence[Point],
    along: str | Sequence[str],
    metric: str | None,
    direction: str | None,
    confidence: float,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    tail(confidence)
    study = store.study
    pooling, positions = Pooling(study, pool), find_axes(study, along)
    check_not_pooled(pooling, positions)
    dims, contests = [study.axes[i].dim for i in positions], _contests(pooling, points, positions)
    if max(map(len, contests)) < 2:
        raise InputError(f"there is nothing to rank: {' or '.join(dims) or '--along'} needs a second label.")
    clustered = pooling.is_clustered([row for contest in contests for row in contest])
    compared = [[point for row in contest for point in row] for contest in contests]
    name = metric or comparable_name(study, main_metric(store, points), compared)
    chosen = _chosen_metric(store, name, clustered, compared)
    if (better := better_direction(study, chosen.name, direction, points)) is None:
        raise InputError(f"is a lower or a higher {chosen.name} better? Add --direction min or --direction max.")
    by_chance = all(is_replication(study.axes[i]) for i in positions)
    rows, method, wanted = [], "", pooling.count(points)
    for contest in contests:
        sides = pooling.alike(store, contest)
        found = [estimate_rows(data, [chosen], confidence, wanted)[0] for data in sides]
        # The gaps are added to rows without labels, since an axis may have the name of one of their columns.
        method = _add_gaps(sides, found, positions, chosen, better, confidence) or method
        labelled = [(pooling.labels(data.point), row) for data, row in zip(sides, found, strict=True)]
        rows += sorted(labelled, key=lambda each: ("leads" not in each[1], np.nan_to_num(each[1]["gap"], nan=np.inf)))
    labels = with_room_for(pd.DataFrame([each for each, _ in rows]), _GAP_COLUMNS)
    frame = pd.concat([labels, pd.DataFrame([row for _, row in rows], columns=TABLE_COLUMNS + _GAP_COLUMNS)], axis=1)
    frame["note"] = [notes(BY_CHANCE if by_chance else "", note) for note in frame["note"]]
    frame.attrs.update(name=study.name, confidence=confidence, units={chosen.name: chosen.spec.units})
    frame.attrs.update(along=dims, direction=better, gap_method=method, pooled=pooling.dims, clustered=clustered)
    frame.attrs.update(shown=shown_labels(study.axes), **about_stopping(study, confidence))
    return frame


def rank(
    store: Location,
    along: str | Sequence[str],
    metric: str | None = None,
    *,
    direction: str | None = None,
    where: Where = (),
    confidence: float = 0.95,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Ranks the labels of an axis, best first, as `mppilab rank` does.

    There is one ranking at each label of the other axes. Within a ranking, the gaps' intervals hold all at once, and
    the rows that could be the best include the true best.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        along: The axis to rank along, or several for a grid.
        metric: A rate or a mean. The default is the study's main metric.
        direction: Whether the "min" or the "max" is better. It is needed where the metric does not say.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.
        pool: An axis or several, such as "seed", whose labels are pooled into one estimate.

    Returns:
        The columns of `table`, and four more. `gap` is how much worse than the best a row is, in the metric's units,
        from `gap_low` to `gap_high`. `could_be_best` is false once a row is ruled out.

    Raises:
        InputError: If an axis, label or metric is unknown, the metric is no rate or mean, its direction is not known,
            or there is only one label to rank.

    Example:
        With the store from the example of `mppilab.study.import_results`:

        >>> from mppilab import analysis
        >>> ranking = analysis.rank("runs.zarr", "planner", "crashed", direction="min")
        >>> ranking[["planner", "estimate", "gap", "could_be_best"]]
          planner  estimate  gap  could_be_best
        0     mpc       0.1  0.0           True
        1     pid       0.4  0.3          False
    """
    return reading(
        store, lambda opened: ranked(opened, select(opened.study, where), along, metric, direction, confidence, pool)
    )
