"""`require`: whether each point meets limits on its metrics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis import estimate_notes
from mppilab.analysis.deciding.comparisons import Trials
from mppilab.analysis.deciding.levels import requirement_side
from mppilab.analysis.deciding.requirements import Check
from mppilab.analysis.methods import Metric, lucky_replicates
from mppilab.analysis.metrics import find_metrics
from mppilab.analysis.pooling import Pooling
from mppilab.analysis.samples import PointData, joint_rare_bounds
from mppilab.analysis.selection import Where, select
from mppilab.analysis.stats.arguments import as_share
from mppilab.analysis.stats.means import notes
from mppilab.analysis.tables import TABLE_COLUMNS, about_trials, labelled_frame, with_room_for
from mppilab.study.description import Point, Requirement, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.metrics.requirements import read_requirement
from mppilab.study.metrics.spec import Sample
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import progress, reading

_ADDED_COLUMNS = ["requirement", "verdict", "trials_needed"]


def _trials_of(data: PointData, check: Check) -> Trials:
    """The metric's value, and whether the trial failed, for each independent draw of the noise."""
    failed, counted = data.uncounted_failures(check.metric, check.requirement.direction), data.sample(check.metric)
    values = np.full(len(failed.trials), np.nan)
    values[np.isin(failed.trials, counted.trials)] = counted.values[np.isin(counted.trials, failed.trials)]
    return Trials(data.independent(Sample(failed.trials, values)), data.independent(failed))


def _row(data: PointData, metric: Metric, check: Check, is_unfinished: bool) -> dict[str, Any]:
    spec, trials, confidence = metric.spec, _trials_of(data, check), 1 - 2 * check.side
    bounds, word, is_blocked = check.judge(trials)
    is_repeated = len(lucky_replicates(data)) > 1
    if is_repeated:  # the seed is then the independent unit
        repeated = metric.estimate(data, confidence)
        low, high = min(bounds.low, repeated.low), max(bounds.high, repeated.high)
        bounds = bounds._replace(estimate=repeated.estimate, low=low, high=high, method=repeated.method)
        word = word if check.word(bounds) == word else "undecided"
    by_label = data.values_by_label(data.sample(spec))
    if is_unfinished or not by_label.all():
        word = "undecided"
    can_tell = word == "undecided" and not (is_blocked or is_repeated)
    note = notes(
        "its trials are not finished, so it is not judged" if is_unfinished else "",
        f"only the trials whose outcome is {spec.given}" if spec.given else "",
        bounds.note,
        estimate_notes.assumed_of(bounds) if check.is_sequential else "",
        estimate_notes.scarce_labels(by_label),
        estimate_notes.other_clock(data) if spec.in_seconds else "",
        estimate_notes.cut_short(spec, data),
        "" if is_repeated else estimate_notes.one_draw(data),
    )
    return bounds._asdict() | {
        "metric": metric.name,
        "note": note,
        "censored_at": metric.censored_at(data),
        "requirement": str(check.requirement),
        "verdict": word,
        "trials_needed": check.trials_needed(trials, bounds) if can_tell else np.nan,
    }


def _asked(study: Study, texts: str | Sequence[str]) -> list[Requirement]:
    if texts := [texts] if isinstance(texts, str) else list(texts):
        return list(dict.fromkeys(read_requirement(text, catalogue_of(study)) for text in texts))
    if study.question and study.question.require:
        return list(study.question.require)
    raise InputError('give a requirement, as in "collision_rate <= 0.01", in quotes.')


def _judged(
    store: Store,
    points: Sequence[Point],
    texts: str | Sequence[str],
    confidence: float | None,
    pool: str | Sequence[str],
) -> pd.DataFrame:
    study, pooling = store.study, Pooling(store.study, pool)
    if confidence is None:
        confidence = study.question.confidence if study.question else 0.95
    if (confidence := as_share(confidence, "the confidence", 0.95)) <= 0.5:
        raise InputError(f"a one-sided bound needs a confidence above 0.5, as in 0.95, not {confidence:g}.")
    requirements, groups, side = _asked(study, texts), pooling.rows(points), requirement_side(study, confidence)
    clustered = pooling.is_clustered(groups)
    metrics = [find_metrics(study, [each.metric], clustered, groups)[0] for each in requirements]
    # Bounds for a fixed number of trials do not survive being looked at until they pass.
    missing = zip(study.points, progress(store)["missing"], strict=True)
    unfinished = {point.index for point, count in missing if count and study.question is None}
    rows, labels = [], []
    for group in groups:
        data = pooling.data(store, group)
        warning = about_trials(data, pooling.count(points))
        for requirement, metric in zip(requirements, metrics, strict=True):
            bounds = data.known_bounds(metric.spec), joint_rare_bounds(metric.spec, data.members)
            check = Check(requirement, metric.spec, side, study.question is not None, *bounds)
            row = _row(data, metric, check, any(point.index in unfinished for point in group))
            rows.append(row | {"note": notes(warning, row["note"])})
            labels.append(pooling.labels(group[0]))
    units = {metric.name: metric.spec.units for metric in metrics}
    frame = labelled_frame(pooling, labels, [], confidence=confidence, units=units, clustered=clustered)
    about, frame = frame.attrs, with_room_for(frame, _ADDED_COLUMNS)
    frame = pd.concat([frame, pd.DataFrame(rows, columns=TABLE_COLUMNS + _ADDED_COLUMNS)], axis=1)
    frame.attrs.update(about, bound_confidence=1 - side)
    return frame


def require(
    store: Location,
    requirements: str | Sequence[str] = (),
    *,
    where: Where = (),
    confidence: float | None = None,
    pool: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Judges each point of a store against limits on its rates, means or quantiles.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        requirements: One or more texts such as "collision_rate <= 0.01" or "seconds_q90 < 12", each with its limit in
            the metric's own units. By default, those that the store's `decide` ran for.
        where: Only the points with these labels.
        confidence: The level of each one-sided bound. By default it is that of the store's `decide`, or else 0.95.
        pool: Axes over which points are judged as one, such as "seed".

    Returns:
        A row for each point and requirement, with `table`'s columns, in which `low` and `high` are each a one-sided
        bound. `verdict` is "met" if both bounds satisfy the `requirement`, "missed" if neither does, and else
        "undecided". An undecided row's `trials_needed` is about how many trials in all would settle it.

    Raises:
        InputError: If a requirement cannot be read, names no rate, mean or quantile, or has a limit that no trials
            could settle.
    """
    return reading(store, lambda opened: _judged(opened, select(opened.study, where), requirements, confidence, pool))
