"""What a report opens with: which point is best, and by how much."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from mppilab.analysis import estimate_notes
from mppilab.analysis.metrics import better_direction, comparable_name, find_metrics, is_compared_by
from mppilab.analysis.pooling import Pooling
from mppilab.analysis.ranking import ranked
from mppilab.analysis.reporting import findings
from mppilab.analysis.reporting.wording import VERBS, Row
from mppilab.analysis.selection import is_replication
from mppilab.analysis.stats.means import notes
from mppilab.analysis.tables import differences, estimates, main_metric
from mppilab.study.description import OUTCOMES, Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.base import Usual
from mppilab.study.kinds.registry import catalogue_of, usual_of
from mppilab.study.store.reader import Store

Contrast = tuple[int, int]  # the position of an axis, and of its baseline


class Answer(NamedTuple):
    sentences: list[str]
    further: list[str]  # the comparisons that it leaves for later
    ranking: pd.DataFrame | None
    contests: list[list[Point]]  # points that differ only along the contrast, the best first where that is known


def telling_metric(store: Store, points: Sequence[Point]) -> str:
    """The main metric, but the goal or collision rate in place of the terminal cost. Those are easier to picture."""
    if (main := main_metric(store, points)) != "terminal_cost" or is_compared_by(store.study, main):
        return main
    arrives = any(
        (store.read(point, ["outcome"]).values["outcome"] == OUTCOMES.index("goal")).any() for point in points
    )
    return "goal_rate" if arrives else "collision_rate"


def _overall(
    store: Store, points: Sequence[Point], pooling: Pooling, metric: str, direction: str | None, confidence: float
) -> list[str]:
    """Sentences on the lowest and the highest of all the rows."""
    sides = [pooling.data(store, row) for row in pooling.rows(points)]
    frame = estimates(store, points, [metric], 1 - (1 - confidence) / len(sides), pooling.dims)
    spec = catalogue_of(store.study).find(metric)
    leaves_out = any(data.uncounted_failures(spec, direction).values.any() for data in sides)
    doubts = "each is over its own trials, so failing the hard ones can flatter it" if leaves_out else ""
    frame["note"] = [
        notes(note, doubts, "" if pooling.dims else estimate_notes.one_draw(*sides)) for note in frame["note"]
    ]
    return findings.extremes(frame, metric)


def _answer(
    store: Store,
    points: Sequence[Point],
    contrast: Contrast | None,
    pooling: Pooling,
    metric: str,
    direction: str | None,
    confidence: float,
) -> Answer:
    study, pool, groups = store.study, pooling.dims, pooling.rows(points)
    metric = comparable_name(study, metric, [points])

    def key(row: Row) -> tuple[object, ...]:
        return tuple(row[study.axes[position].dim] for position in pooling.kept)

    def rows_of(points: Sequence[Point]) -> list[Row]:
        return estimates(store, points, [metric], confidence, pool).to_dict("records") if points else []

    if len(groups) == 1 and contrast is None:
        frame = estimates(store, points, [metric], confidence, pool)
        return Answer([findings.lone_result(study, frame)], [], None, [groups[0][:1]])
    overall = _overall(store, points, pooling, metric, direction, confidence)
    if contrast is None:
        return Answer(overall, [], None, [group[:1] for group in groups])
    (position, base), ranking = contrast, None
    axis, first_of = study.axes[position], {key(study.labels(group[0])): group[0] for group in groups}
    with contextlib.suppress(InputError):  # no rate or mean, neither direction is better, or a lone label
        ranking = ranked(store, points, axis.dim, metric, direction, confidence, pool)
    contests: dict[tuple[object, ...], list[Row]] = {}  # by the key of their baseline
    for row in rows_of(points) if ranking is None else ranking.to_dict("records"):
        contests.setdefault(key(row | {axis.dim: axis.labels[base]}), []).append(row)
    places = set(map(pooling.place, points))
    baselines = [each for each in study.points if key(study.labels(each)) in contests and pooling.place(each) in places]
    base_rows = {key(row): row for row in rows_of(baselines)}
    frame = differences(store, points, position, base, [metric], confidence, pool, direction=direction)
    paired = {key(row): row for row in frame[frame["p_adjusted"].notna()].to_dict("records")}
    leading, further = [], []
    for baseline, rows in contests.items():
        is_ranked = ranking is not None and len(rows) > 1
        # Which of two rates is better needs no saying.
        verdict = findings.best_of(rows, axis.dim) if is_ranked and (len(rows) > 2 or metric not in VERBS) else ""
        told = [
            findings.comparison(study, paired[key(row)], row, base_rows[baseline], frame, "" if place else verdict)
            for place, row in enumerate(row for row in rows if key(row) in paired)
        ]
        leading += told[:1] if is_ranked else told
        further += told[1:] if is_ranked else []
    if is_replication(axis) or not leading:
        leading, further, ranking = overall, leading + further, None
    elif len(contests) > findings.MOST_SENTENCES:
        leading, further = overall, leading + further
    ordered = [[first_of[key(row)] for row in rows] for rows in contests.values()]
    return Answer(findings.capped(leading), further, ranking, ordered)


def answers(
    store: Store,
    points: Sequence[Point],
    contrast: Contrast | None,
    metrics: Sequence[str] | None,
    confidence: float,
    pool: Sequence[str],
) -> list[Answer]:
    """The report's opening answers, by the first of `metrics`.

    Without any, it uses the metric of the study's question, or the one that each point was tuned for.
    """
    study, pooling = store.study, Pooling(store.study, pool)
    contests: dict[tuple[int, ...], list[Point]] = {}
    for point in points:
        others = (point.index[i] for i in pooling.kept if not contrast or i != contrast[0])
        contests.setdefault(tuple(others), []).append(point)
    alike: dict[Usual, list[Point]] = {}  # a task with no goal is judged apart from those that have one
    for rivals in contests.values():
        alike.setdefault(usual_of(study, rivals), []).extend(rivals)
    usual = {
        kind: find_metrics(study, metrics)[0].name if metrics else telling_metric(store, members)
        for kind, members in alike.items()
    }
    is_told = bool(metrics or (study.question and study.question.metric))
    groups: dict[tuple[str, str | None], list[Point]] = {}
    for rivals in contests.values():
        # A point that has no key to tune is judged as its rivals are.
        tuned = [point.settings.tuning.metric for point in rivals if point.settings.is_tuned and not is_told]
        metric = tuned[-1] if tuned else usual[usual_of(study, rivals)]
        groups.setdefault((metric, better_direction(study, metric, None, rivals)), []).extend(rivals)
    return [_answer(store, group, contrast, pooling, *aim, confidence) for aim, group in groups.items()]
