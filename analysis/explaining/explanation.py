"""`explain`: which draws drive a metric or an outcome, from the trials already run."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mppilab.analysis.explaining.effects import Explained, explained, sentences
from mppilab.analysis.explaining.figure import MOST_POINTS, explanation_figure
from mppilab.analysis.explaining.inputs import with_draws
from mppilab.analysis.figures.style import PICTURES, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, select
from mppilab.analysis.stats.means import tail
from mppilab.analysis.tables import main_metric
from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.labels import for_reading, shown_labels
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

_COLUMNS = ["metric", "draw", "n", "share", "low", "high", "p_value", "p_adjusted", "note"]
_FAILURES = ("collision_rate", "diverged_rate", "failed_rate", "goal_rate")


def metric_to_explain(store: Store, points: Sequence[Point], name: str | None) -> MetricSpec:
    """The named metric.

    By default it is the first kind of failure that some trials meet and others do not, or else the main metric.
    """
    catalogue = catalogue_of(store.study)
    if name is None:
        rates = (catalogue.bases[each] for each in _FAILURES if each in catalogue.bases)
        varying = (
            rate
            for rate in rates
            for point in points
            if len(set(PointData(store, point).sample(rate).values) & {0, 1}) > 1
        )
        return next(varying, None) or catalogue.find(main_metric(store, points))
    if name in (*OUTCOMES, "failed") and name not in catalogue.bases:
        name = f"{name}_rate"
    if not (metric := catalogue.find(name)).is_mean:
        raise InputError(f"{name} is not one number for each trial. Give --metric a rate or a mean.")
    return metric


def _rule_record(found: Explained) -> dict[str, Any]:
    assert found.rule
    rates = {name: getattr(found.rule, name) for name in ("precision", "recall", "elsewhere")}
    return {"rule": found.rule.text, "ranges": {name: tuple(each) for name, each in found.rule.ranges.items()}} | rates


def as_frame(study: Study, every: Sequence[Explained], metric: MetricSpec, confidence: float) -> pd.DataFrame:
    rows = [
        [*study.labels(found.point).values(), metric.name, each.draw, found.trials, *each.share, each.p_adjusted, note]
        for found in every
        for each in found.effects
        for note in ["; ".join(filter(None, (found.obstacle, found.note)))]
    ]
    axes = [f"{axis.dim} (axis)" if axis.dim in _COLUMNS else axis.dim for axis in study.axes]
    frame, readable = pd.DataFrame(rows, columns=[*axes, *_COLUMNS]), for_reading(study)
    findings = [
        f"At {readable.describe(found.point)}: {text}" if study.axes else text
        for found in every
        for text in sentences(found, metric)
    ]
    rules = [{"point": study.labels(found.point)} | _rule_record(found) for found in every if found.rule]
    frame.attrs.update(name=study.name, shown=shown_labels(study.axes), confidence=confidence)
    frame.attrs.update(findings=findings, rules=rules)
    return frame


def explain(
    store: Location,
    metric: str | None = None,
    out: Out | None = None,
    *,
    where: Where = (),
    confidence: float = 0.95,
    trust_code: bool = False,
) -> pd.DataFrame:
    """Finds which draws drive a metric, from the trials already run, as `mppilab explain` does.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        metric: A rate, a mean, or an outcome's name such as "collision". The default is a failure that some trials meet
            and others do not, or else the study's main metric.
        out: A .png, .pdf or .svg file to draw it in.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.
        trust_code: Allow the store's Python code to run. Only a store of format 1 or 2 needs that, to compute its draws
            again.

    Returns:
        A row for each point and `draw`. `share` is the part of the metric's variance that the draw explains alone, from
        `low` to `high`. `p_adjusted` is corrected for all rows.

        The frame's `attrs` hold the `findings` in words. For a failure they hold the `rules`, each with its `ranges`,
        `precision` and `recall`.

    Raises:
        InputError: If the study has no draws, the metric is no rate or mean, `where` names no point, or there are too
            many points for `out`.
    """
    tail(confidence)
    if out is not None:
        suffix_of(out, PICTURES)

    def work(opened: Store) -> tuple[Study, list[Explained], MetricSpec]:
        points, study = select(opened.study, where), with_draws(opened, trust_code)
        if out is not None and len(points) > MOST_POINTS:
            raise InputError(f"{len(points)} points do not fit one figure. Choose at most {MOST_POINTS} with --where.")
        found = metric_to_explain(opened, points, metric)
        return study, explained(opened, study, points, found, confidence), found

    study, every, found = reading(store, work)
    if out is not None:
        with styled():
            save(explanation_figure(for_reading(study), every, found, confidence), out)
    return as_frame(study, every, found, confidence)
