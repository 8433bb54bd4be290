"""What a reader of an estimate should know about the trials behind it."""

from collections.abc import Sequence

import numpy as np

from mppilab.analysis.samples import Gauge, PointData
from mppilab.analysis.stats.means import Interval, unseen_shift
from mppilab.study.description import CRASHES, OUTCOMES, Point
from mppilab.study.kinds.registry import is_paired, kind_of
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.store.reader import Store
from mppilab.study.store.stops import first_rows
from mppilab.study.text import counted, some_of

_MOST_NAMED = 6


def failures(data: PointData) -> str:
    values, word = data.failures.values, kind_of(data.study).usual.failure
    return f"{int(values.sum()):,} of {len(values):,} trials {word}" if values.any() else ""


def lacking(data: PointData) -> str:
    """For imported runs, where one that was left out of the file may have been a failure."""
    count = sum(each.lacking for member in data.members if (each := kind_of(data.study).given(member.point.settings)))
    return f"the file lacks {counted(count, 'trial')} that other points have" if count else ""


def other_clock(data: PointData) -> str:
    """For a time in seconds, where the plant's steps are not all of the model's length."""
    return next((member.clock.caveat for member in data.members if member.clock.caveat), "")


def _like_for_like(name: str, *outcomes: np.ndarray) -> str:
    for outcome in ("goal", "timeout"):
        if all((each == OUTCOMES.index(outcome)).any() for each in outcomes):
            return f" (see {name}_if_{outcome})"
    return ""


def cut_short(metric: MetricSpec, data: PointData) -> str:
    if not (metric.follows_outcome and metric.grows):
        return ""
    if not np.isin(outcomes := data.outcomes.values["outcome"], CRASHES).any():
        return ""
    return f"crashes cut episodes short, which can flatter this{_like_for_like(metric.name, outcomes)}"


def outcomes_differ(metric: MetricSpec, first: PointData, second: PointData) -> str:
    if not metric.follows_outcome:
        return ""
    if not is_paired(first.study):
        return cut_short(metric, first) or cut_short(metric, second)
    _, *shared = np.intersect1d(first.outcomes.trials, second.outcomes.trials, assume_unique=True, return_indices=True)
    a, b = (data.outcomes.values["outcome"][rows] for data, rows in zip((first, second), shared, strict=True))
    note = (
        f"outcomes differ, and a crash cuts an episode short, which can flatter this{_like_for_like(metric.name, a, b)}"
    )
    return "" if np.array_equal(a, b) else note


def rare_values(metric: MetricSpec, data: PointData, half_width: float, confidence: float) -> str:
    """For a mean: whether values that its trials have not met could put the truth outside its interval."""
    values = data.independent(data.sample(metric))
    if ends := [bounds for member in data.members if (bounds := member.rare_bounds(metric))]:
        is_open = unseen_shift(values, (np.min(ends), np.max(ends)), confidence) > half_width > 0
        return "too few trials to rule out a rare episode of a very different length" if is_open else ""
    if len(values) and not metric.is_bounded and any(_stopped_on(metric, member) for member in data.members):
        rarest = len(values) / -np.log(1 - confidence)
        return f"stopped early, and a large value as rare as 1 in {rarest:,.0f} cannot be ruled out"
    return ""


def _stopped_on(metric: MetricSpec, data: PointData) -> bool:
    if (precision := data.point.precision) is None:
        return False
    deciding = data.catalogue.find(precision.metric)
    is_same = (deciding.variables, deciding.value, deciding.given) == (metric.variables, metric.value, metric.given)
    return is_same and len(data.finished) < data.point.trials


def _interval_at_cap(store: Store, point: Point) -> Interval | None:
    """Only for a point that reached its cap before its precision."""
    if (precision := point.precision) is None:
        return None
    gauge = Gauge(store.study, point.settings)
    rule = gauge.stopping_rule(precision)
    values = gauge.of_each(rule.metric, first_rows(store, point, rule.metric.stored))
    return None if len(values) < point.trials or rule.is_precise(values) else rule.interval(values)


def _aim(point: Point) -> str:
    assert point.precision is not None
    return f"reached the cap before {point.precision.metric} was known to ±{point.precision.half_width:g}"


def capped(data: PointData) -> str:
    return next((_aim(member.point) for member in data.members if _interval_at_cap(data.store, member.point)), "")


def precision_shortfalls(store: Store, points: Sequence[Point] | None = None) -> list[str]:
    """For each precision, a sentence that names the points which reached their cap before it, if any did."""
    found: dict[str, list[str]] = {}
    for point in points or store.study.points:
        if point.precision and (interval := _interval_at_cap(store, point)):
            doubt = ", but rare values may be missing" if interval.half_width <= point.precision.half_width else ""
            found.setdefault(_aim(point), []).append(
                f"{store.study.describe(point)} (±{interval.half_width:.2g}{doubt})"
            )
    return [
        f"{counted(len(places), 'point')} {aim}: {some_of(places, _MOST_NAMED)}. Raise `trials` to go on."
        for aim, places in found.items()
    ]
