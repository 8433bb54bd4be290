"""The notes beside an estimate, which say what a reader should know about its trials. "" means that there is none."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.samples import Gauge, PointData, joint_rare_bounds
from mppilab.analysis.stats.means import TOO_SKEWED, Interval, notes, single_notes, unseen_shift
from mppilab.analysis.stats.paired import Difference, paired_bounded
from mppilab.analysis.stats.sequences import NEVER_VARIED, OUT_OF_BOUNDS, T_MIXTURE, difference_sequence
from mppilab.analysis.stats.unpaired import unpaired_rates
from mppilab.study.description import CRASHES, OUTCOMES, Point
from mppilab.study.kinds.registry import is_paired, kind_of
from mppilab.study.metrics.spec import SHARE, MetricSpec, Sample
from mppilab.study.store.reader import Store
from mppilab.study.store.stops import first_rows
from mppilab.study.text import counted, some_of

_MOST_NAMED = 6
_FEWEST_AT_A_LABEL = 20
_FAILURES_LEVEL = 0.05
_MOST_EXCESS = 0.1  # of one side's failure rate over the other's, that a verdict under a question may leave open


def failures(data: PointData) -> str:
    values, word = data.failures.values, kind_of(data.study).usual.failure
    return f"{int(values.sum()):,} of {len(values):,} trials {word}" if values.any() else ""


def lacking(data: PointData) -> str:
    """A note if an imported file lacks trials that other points have.

    A run that was left out may have been a failure.
    """
    count = sum(each.lacking for member in data.members if (each := kind_of(data.study).given(member.point.settings)))
    return f"the file lacks {counted(count, 'trial')} that other points have" if count else ""


def older_rules(data: PointData) -> str:
    found = (kind_of(data.study).older_rules(member.point.settings) for member in data.members)
    return next(filter(None, found), "")


def other_clock(data: PointData) -> str:
    """A note for a time in seconds, if the plant's steps are not all of the model's length."""
    return next((member.clock.caveat for member in data.members if member.clock.caveat), "")


def one_draw(*sides: PointData) -> str:
    """A note if a comparison rests on a single search or burn-in, since it is not pooled over seeds."""
    luck = next(filter(None, (data.luck for data in sides)), None)
    return f"{luck.caution}. To judge those, sweep seed and pool over it (--pool seed)" if luck else ""


def scarce_labels(counts: np.ndarray) -> str:
    """A note if some pooled label has no values, or too few. `counts` are the number of values at each."""
    if counts.any() and (empty := np.sum(counts == 0)):
        return f"no trial counts at {empty} of the {len(counts)} pooled labels"
    is_scarce = counts.min() < min(_FEWEST_AT_A_LABEL, counts.max())
    return "too few trials count at one of the pooled labels; may cover too little" if is_scarce else ""


class Survival(NamedTuple):
    """How the trials that a metric leaves out bear on a difference."""

    rates_differ: bool = False  # one side really fails more often
    flatters: bool = False  # the difference favours the side that fails more, and those failures may be why
    note: str = ""
    may_differ: bool = False  # under a question: the trials are too few to show that the two fail about alike


def _gain_from_failing(differences: np.ndarray, sign: float, count: int) -> float:
    """How much of a mean difference of that sign rests on the `count` trials that favour it most."""
    leads = np.sort(sign * differences[np.isfinite(differences)])
    return float(leads.mean() - leads[:-count].mean()) if len(leads) > count else np.inf


def _survival(
    failed: Sequence[np.ndarray],
    p_value: Callable[[], float],
    differences: np.ndarray | None,
    names: Sequence[str],
    result: Difference,
    direction: str | None,
) -> Survival:
    """Whether one side fails more often than the other, and whether that could explain the result.

    `p_value` tests the two sides' `failed` for equal rates. Only a paired mean has `differences`.
    """
    rates = [each.mean() for each in failed if len(each)]
    if len(rates) < 2 or not (excess := rates[0] - rates[1]):
        return Survival()
    rates_differ = p_value() < _FAILURES_LEVEL
    # The sign of a difference that favours the side that fails more.
    sign = np.sign(excess) * {"max": 1, "min": -1, None: 0}[direction]
    flatters = rates_differ and sign * result.estimate > 0
    if (
        differences is not None
        and not rates_differ
        and sign
        and (least := min(sign * result.low, sign * result.high)) > 0
    ):
        flatters = least <= _gain_from_failing(differences, sign, max(round(abs(excess) * len(failed[0])), 1))
    if not (rates_differ or flatters):
        return Survival()
    return Survival(rates_differ, flatters, _failure_note(rates, names))


def _failure_note(rates: Sequence[float], names: Sequence[str]) -> str:
    (fewer, safer), (more, riskier) = sorted(zip(rates, names, strict=True))
    note = f"{riskier} fails in {100 * more:.3g}% of the trials and {safer} in {100 * fewer:.3g}%"
    return f"{note}, and this can flatter the one that fails more"


def _while_stopping(
    found: Survival, failed: Sequence[np.ndarray], names: Sequence[str], result: Difference, direction: str | None
) -> Survival:
    """Under a question, a verdict also waits until a large excess of failures is ruled out.

    A run would otherwise stop on a clear lead while its few trials still hide how often the leader fails.
    """
    if found.rates_differ or not len(failed[0]):
        return found
    excess = difference_sequence(failed[0], failed[1], 1 - _FAILURES_LEVEL, SHARE)
    favoured = result.estimate * {"max": 1, "min": -1, None: 0}[direction]  # above 0 if the first is
    may_flatter = (favoured > 0 and excess.high >= _MOST_EXCESS) or (favoured < 0 and -excess.low >= _MOST_EXCESS)
    may_differ = max(excess.high, -excess.low) >= _MOST_EXCESS
    note = _failure_note([each.mean() for each in failed], names) if excess.estimate else ""
    note = notes(note, "too few trials to show that they fail about equally often" if may_flatter else "")
    return Survival(False, found.flatters or may_flatter, note, may_differ)


def _paired(a: Sample, b: Sample) -> tuple[Sample, Sample]:
    trials, in_a, in_b = np.intersect1d(a.trials, b.trials, assume_unique=True, return_indices=True)
    return Sample(trials, a.values[in_a]), Sample(trials, b.values[in_b])


def _minus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return first - second


def survival(
    metric: MetricSpec, sides: Sequence[PointData], names: Sequence[str], result: Difference, direction: str | None
) -> Survival:
    """Judges whether failed trials could explain a difference between two sides.

    Even on the trials that count for both, a side gains by failing whenever it would have done badly.
    """
    first, second = sides
    a, b = (data.uncounted_failures(metric, direction) for data in sides)
    if not (a.values.any() or b.values.any() or (first.study.question and metric.is_conditional)):
        return Survival()
    test: Callable[..., Difference] = unpaired_rates
    differences = None
    if is_paired(first.study):
        (a, b), test = _paired(a, b), functools.partial(paired_bounded, bounds=SHARE)
        if metric.is_mean:
            differences = _minus(*(each.values for each in _paired(first.sample(metric), second.sample(metric))))

    def p_value() -> float:
        return test(first.independent(a), second.independent(b), confidence=0.95).p_value

    found = _survival((a.values, b.values), p_value, differences, names, result, direction)
    if first.study.question is None:
        return found
    return _while_stopping(found, (first.independent(a), second.independent(b)), names, result, direction)


def survival_of_pairs(
    first: Sequence[np.ndarray],
    second: Sequence[np.ndarray],
    names: Sequence[str],
    result: Difference,
    direction: str | None,
    is_conditional: bool,
) -> Survival:
    """The same as `survival` for a paired mean under a question. A side is its values, and which trials failed."""
    values, failed = zip(first, second, strict=True)
    if not (failed[0].any() or failed[1].any() or is_conditional):
        return Survival()

    def p_value() -> float:
        return paired_bounded(failed[0], failed[1], SHARE).p_value

    found = _survival(failed, p_value, _minus(*values), names, result, direction)
    return _while_stopping(found, failed, names, result, direction)


def assumed_of(result: Interval | Difference) -> str:
    """A note on what a t sequence's interval takes for granted. It is empty for any other method."""
    if result.method != T_MIXTURE or not result.n:
        return ""
    doubts = (note for note in single_notes(result.note) if note in (TOO_SKEWED, NEVER_VARIED, OUT_OF_BOUNDS))
    return notes(*doubts, "assumes that the trials have not missed a rare, extreme value (see decide.bounds)")


def _like_for_like(name: str, *outcomes: np.ndarray) -> str:
    for outcome in ("goal", "timeout"):
        if all((each == OUTCOMES.index(outcome)).any() for each in outcomes):
            return f" (see {name}_if_{outcome})"
    return ""


def cut_short(metric: MetricSpec, data: PointData) -> str:
    """A note if crashes ended episodes early, and the metric grows with an episode's length."""
    if not (metric.follows_outcome and metric.grows):
        return ""
    if not np.isin(outcomes := data.outcomes.values["outcome"], CRASHES).any():
        return ""
    return f"crashes cut episodes short, which can flatter this{_like_for_like(metric.name, outcomes)}"


def outcomes_differ(metric: MetricSpec, first: PointData, second: PointData) -> str:
    """A note if the two sides' trials end differently, and the metric depends on how an episode ends."""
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
    """A note if values that a mean's trials have not met could put the truth outside its interval."""
    values = data.independent(data.sample(metric))
    if bounds := joint_rare_bounds(metric, data.members):
        is_open = unseen_shift(values, bounds, confidence) > half_width > 0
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
    """The interval of a point that reached its cap before its precision, or None for any other point."""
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
