"""What a report opens with: which point is best, and by how much."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from mppilab.analysis.metrics import find_metrics
from mppilab.analysis.ranking import ranked
from mppilab.analysis.reporting import findings
from mppilab.analysis.reporting.wording import VERBS, Row
from mppilab.analysis.selection import is_replication
from mppilab.analysis.tables import differences, estimates, main_metric
from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.store.reader import Store

Contrast = tuple[int, int]  # the position of an axis, and of its baseline


class Answer(NamedTuple):
    sentences: list[str]
    further: list[str]  # the comparisons that it leaves for later
    ranking: pd.DataFrame | None
    contests: list[list[Point]]  # points that differ only along the contrast, the best first where that is known


def telling_metric(store: Store, points: Sequence[Point]) -> str:
    """The terminal cost counts arrivals and crashes, which are easier to picture."""
    if (main := main_metric(store, points)) != "terminal_cost":
        return main
    arrives = any(
        (store.read(point, ["outcome"]).values["outcome"] == OUTCOMES.index("goal")).any() for point in points
    )
    return "goal_rate" if arrives else "collision_rate"


def _key(study: Study, row: Row) -> tuple[object, ...]:
    return tuple(row[axis.dim] for axis in study.axes)


def _answer(
    store: Store,
    points: Sequence[Point],
    contrast: Contrast | None,
    metric: str,
    direction: str | None,
    confidence: float,
) -> Answer:
    study = store.study
    if len(points) == 1 and contrast is None:
        return Answer(
            [findings.lone_result(study, estimates(store, points, [metric], confidence))], [], None, [list(points)]
        )
    overall = findings.extremes(estimates(store, points, [metric], 1 - (1 - confidence) / len(points)), metric)
    if contrast is None:
        return Answer(overall, [], None, [[point] for point in points])
    (position, base), ranking = contrast, None
    axis, by_labels = study.axes[position], {_key(study, study.labels(point)): point for point in study.points}
    with contextlib.suppress(InputError):  # no rate or mean, neither direction is better, or a lone label
        ranking = ranked(store, points, axis.dim, metric, direction, confidence)
    listing = estimates(store, points, [metric], confidence) if ranking is None else ranking
    contests: dict[tuple[int, ...], list[Row]] = {}
    for row in listing.to_dict("records"):
        index = by_labels[_key(study, row)].index
        contests.setdefault((*index[:position], base, *index[position + 1 :]), []).append(row)
    baselines = [point for point in study.points if point.index in contests]
    bases = estimates(store, baselines, [metric], confidence).to_dict("records") if baselines else []
    base_rows = {point.index: row for point, row in zip(baselines, bases, strict=True)}
    frame = differences(store, points, position, base, [metric], confidence)
    paired = {_key(study, row): row for row in frame[frame["p_adjusted"].notna()].to_dict("records")}
    leading, further = [], []
    for index, rows in contests.items():
        is_ranked = ranking is not None and len(rows) > 1
        # Which of two rates is better needs no saying.
        verdict = findings.best_of(rows, axis.dim) if is_ranked and (len(rows) > 2 or metric not in VERBS) else ""
        told = [
            findings.comparison(study, paired[_key(study, row)], row, base_rows[index], frame, "" if place else verdict)
            for place, row in enumerate(row for row in rows if _key(study, row) in paired)
        ]
        leading += told[:1] if is_ranked else told
        further += told[1:] if is_ranked else []
    if is_replication(axis) or not leading:
        leading, further, ranking = overall, leading + further, None
    elif len(contests) > findings.MOST_SENTENCES:
        leading, further = overall, leading + further
    ordered = [[by_labels[_key(study, row)] for row in rows] for rows in contests.values()]
    return Answer(findings.capped(leading), further, ranking, ordered)


def answers(
    store: Store, points: Sequence[Point], contrast: Contrast | None, metrics: Sequence[str] | None, confidence: float
) -> list[Answer]:
    """By the first of `metrics`. Without any, each point is judged by the metric that it was tuned for."""
    groups: dict[tuple[str, str | None], list[Point]] = {}
    usual = find_metrics(store.study, metrics)[0].name if metrics else telling_metric(store, points)
    tuned = [point for point in points if point.settings.is_tuned and not metrics]

    def contest(point: Point) -> tuple[int, ...]:
        return tuple(i for axis, i in enumerate(point.index) if not contrast or axis != contrast[0])

    # A point that has no key to tune is judged as its rivals are.
    aims = {contest(point): (point.settings.tuning.metric, point.settings.tuning.direction) for point in tuned}
    for point in points:
        groups.setdefault(aims.get(contest(point), (usual, None)), []).append(point)
    return [_answer(store, group, contrast, *aim, confidence) for aim, group in groups.items()]
