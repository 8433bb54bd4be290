"""What a reader of an estimate should know about the trials behind it."""

from collections.abc import Sequence

import numpy as np

from mppilab.analysis.samples import PointData, Quantity, quantities
from mppilab.analysis.stats.means import Interval, unseen_shift
from mppilab.analysis.stats.stopping import is_precise, metric_interval
from mppilab.study.description import OUTCOMES, Point
from mppilab.study.kinds.closed_loop.results import RESERVED_NAMES
from mppilab.study.store.reader import Store
from mppilab.study.store.stops import first_values, is_open_mean
from mppilab.study.variables import known_bounds, source_variable

_CRASHES = [OUTCOMES.index("collision"), OUTCOMES.index("diverged")]
_GROWING = ("steps", "path_length", "nonfinite_rollouts")
_MOST_NAMED = 6


def diverged(data: PointData) -> str:
    values = data.sample(quantities(data.store.study)["diverged_rate"]).values
    return f"{int(values.sum()):,} of {len(values):,} trials diverged" * bool(values.any())


def other_clock(data: PointData) -> str:
    """For a time in seconds, where the plant's steps are not all of the model's length."""
    return next((member.clock.caveat for member in data.members if member.clock.caveat), "")


def _like_for_like(name: str, *outcomes: np.ndarray) -> str:
    for outcome in ("goal", "timeout"):
        if all((each == OUTCOMES.index(outcome)).any() for each in outcomes):
            return f" (see {name}_if_{outcome})"
    return ""


def cut_short(name: str, quantity: Quantity, data: PointData) -> str:
    """For a metric that grows with the episode, as a system's own may."""
    variable = quantity.variables[0]
    if not quantity.follows_outcome or (variable in RESERVED_NAMES and variable not in _GROWING):
        return ""
    outcomes = data.outcomes.values["outcome"]
    note = f"crashes cut episodes short, which can flatter this{_like_for_like(name, outcomes)}"
    return note * bool(np.isin(outcomes, _CRASHES).any())


def outcomes_differ(name: str, quantity: Quantity, first: PointData, second: PointData) -> str:
    if not quantity.follows_outcome:
        return ""
    _, *shared = np.intersect1d(first.outcomes.trials, second.outcomes.trials, assume_unique=True, return_indices=True)
    a, b = (data.outcomes.values["outcome"][rows] for data, rows in zip((first, second), shared, strict=True))
    note = f"outcomes differ, and a crash cuts an episode short, which can flatter this{_like_for_like(name, a, b)}"
    return note * (not np.array_equal(a, b))


def rare_values(quantity: Quantity, data: PointData, half_width: float, confidence: float) -> str:
    """For a mean: whether values that its trials have not met could put the truth outside its interval."""
    precision, (variable, *_) = data.store.study.precision, quantity.variables
    if quantity.given or len(quantity.variables) > 1:
        return ""
    values = data.independent(data.sample(quantity))
    if ends := [
        np.multiply(bounds, member.step_length(quantity.in_seconds))
        for member in data.members
        if (bounds := known_bounds(variable, member.point.settings))
    ]:
        is_open = unseen_shift(values, (np.min(ends), np.max(ends)), confidence) > half_width > 0
        return "too few trials to rule out a rare episode of a very different length" * bool(is_open)
    stopped = any(len(member.sample(quantity).values) < member.point.trials for member in data.members)
    if precision and precision.metric == variable and is_open_mean(precision) and len(values) and stopped:
        rarest = len(values) / -np.log(1 - confidence)
        return f"stopped early, and a large value as rare as 1 in {rarest:,.0f} cannot be ruled out"
    return ""


def _interval_at_cap(store: Store, point: Point) -> Interval | None:
    """Only for a point that reached its cap before its precision."""
    if (precision := store.study.precision) is None:
        return None
    values = first_values(store, point, source_variable(precision.metric))
    if len(values) < point.trials or is_precise(precision, values, known_bounds(precision.metric, point.settings)):
        return None
    return metric_interval(precision.metric, values, precision.confidence)


def capped(data: PointData) -> str:
    precision = data.store.study.precision
    if precision is None or not any(_interval_at_cap(data.store, member.point) for member in data.members):
        return ""
    return f"reached the cap before {precision.metric} was known to ±{precision.half_width:g}"


def precision_shortfalls(store: Store, points: Sequence[Point] | None = None) -> list[str]:
    """A sentence that names the points which reached their cap before their precision, if any did."""
    study, precision = store.study, store.study.precision
    found = [(point, interval) for point in points or study.points if (interval := _interval_at_cap(store, point))]
    if precision is None or not found:
        return []
    places = [
        f"{study.describe(point)} (±{interval.half_width:.2g}"
        + f"{', but rare values may be missing' * (interval.half_width <= precision.half_width)})"
        for point, interval in found[:_MOST_NAMED]
    ] + [f"and {len(found) - _MOST_NAMED:,} more"] * (len(found) > _MOST_NAMED)
    return [
        f"{len(found):,} point{'s' * (len(found) > 1)} reached the cap before {precision.metric} was known to "
        f"±{precision.half_width:g}: {'; '.join(places)}. Raise `trials` to go on."
    ]
