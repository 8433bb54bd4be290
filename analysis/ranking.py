"""`rank`: the points that could be the best, and each one's gap to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis import caveats
from mppilab.analysis.methods import Metric
from mppilab.analysis.metrics import better_direction, find_metrics
from mppilab.analysis.pooling import Pooling
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, find_axes, is_replication, select
from mppilab.analysis.stats.best import gaps_to_best
from mppilab.analysis.stats.means import cluster_values, notes, tail
from mppilab.analysis.tables import (
    BY_CHANCE,
    TABLE_COLUMNS,
    check_not_pooled,
    estimate_rows,
    main_metric,
    with_room_for,
)
from mppilab.study.description import Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import is_paired
from mppilab.study.labels import shown_labels
from mppilab.study.metrics.spec import MetricSpec, Sample
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

_GAP_COLUMNS = ["gap", "gap_low", "gap_high", "could_be_best"]


def _by_draw(data: PointData, metric: MetricSpec) -> Sample:
    """One value for each draw of the noise, whose mean is `table`'s estimate also where trials lack a value."""
    sample = data.sample(metric)
    if metric.given:
        lacking = np.setdiff1d(data.finished, sample.trials)
        sample = Sample(np.append(sample.trials, lacking), np.append(sample.values, np.full(len(lacking), np.nan)))
    draws = data.draw_of(sample.trials)
    return Sample(np.unique(draws), cluster_values(draws, sample.values, keep_empty=True))


def _add_gaps(
    sides: Sequence[PointData], rows: list[dict[str, Any]], metric: MetricSpec, sign: int, confidence: float
) -> str:
    """Adds the gaps to the rows of one ranking, and returns their method."""
    entrants = []
    for data, row in zip(sides, rows, strict=True):
        if row["n"] or not len(data.finished):
            entrants.append((data, row))
        else:
            row.update(could_be_best=False, note=notes(row["note"], "has no value, so it is not ranked"))
    if not entrants:
        return ""
    samples = [_by_draw(data, metric) for data, _ in entrants]
    draws = np.unique(np.concatenate([each.trials for each in samples]))
    values = np.full((len(samples), len(draws)), np.nan)
    for position, each in enumerate(samples):
        values[position, np.searchsorted(draws, each.trials)] = sign * each.values
    counts = np.array([row["n"] for _, row in entrants])
    paired = is_paired(sides[0].study)
    gaps = gaps_to_best(values, confidence, metric.bounds if metric.is_bounded else None, counts, paired)
    leader = entrants[gaps.leader][0]
    for position, (data, row) in enumerate(entrants):
        row.update(zip(_GAP_COLUMNS, (each[position].item() for each in gaps[:4]), strict=True))
        is_uneven = paired and not np.array_equal(samples[position].trials, samples[gaps.leader].trials)
        half_width = (row["gap_high"] - row["gap_low"]) / 2
        row["note"] = notes(
            row["note"],
            gaps.notes[position].replace("every value is the same", "every trial differs alike from the leader's"),
            "the gap is over the trials that the leader has too" if is_uneven else "",
            caveats.rare_values(metric, data, half_width, confidence),
            caveats.outcomes_differ(metric, data, leader),
        )
    return gaps.method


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


def _chosen_metric(store: Store, name: str, clustered: bool) -> Metric:
    metric, *others = find_metrics(store.study, [name], clustered)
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
    chosen = _chosen_metric(store, metric or main_metric(store, points), clustered)
    if (better := better_direction(study, chosen.name, direction)) is None:
        raise InputError(f"is a lower or a higher {chosen.name} better? Add --direction min or --direction max.")
    sign, by_chance = 1 if better == "max" else -1, all(is_replication(study.axes[i]) for i in positions)
    rows, method, wanted = [], "", pooling.count(points)
    for contest in contests:
        sides = pooling.alike(store, contest)
        found = [estimate_rows(data, [chosen], confidence, wanted)[0] for data in sides]
        # The gaps are added to rows without labels, since an axis may have the name of one of their columns.
        method = _add_gaps(sides, found, chosen.spec, sign, confidence) or method
        labelled = [(pooling.labels(data.point), row) for data, row in zip(sides, found, strict=True)]
        rows += sorted(labelled, key=lambda each: (np.isnan(each[1]["estimate"]), -sign * each[1]["estimate"]))
    labels = with_room_for(pd.DataFrame([each for each, _ in rows]), _GAP_COLUMNS)
    frame = pd.concat([labels, pd.DataFrame([row for _, row in rows], columns=TABLE_COLUMNS + _GAP_COLUMNS)], axis=1)
    frame["note"] = [notes(BY_CHANCE if by_chance else "", note) for note in frame["note"]]
    frame.attrs.update(name=study.name, confidence=confidence, units={chosen.name: chosen.spec.units})
    frame.attrs.update(along=dims, direction=better, gap_method=method, pooled=pooling.dims, clustered=clustered)
    frame.attrs.update(shown=shown_labels(study.axes))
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
    """Ranks the labels of one axis or several, best first, at each label of the other axes.

    `gap` is how much worse than the best a row is. Within a ranking, the gaps' intervals hold all at once,
    and the rows that `could_be_best` include the true best. `direction` is "min" or "max".
    """
    return reading(
        store, lambda opened: ranked(opened, select(opened.study, where), along, metric, direction, confidence, pool)
    )
