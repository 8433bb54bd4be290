"""The rule of a requirement, on plain arrays: one-sided bounds, a verdict, and the trials that one would take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mppilab.analysis import estimate_notes
from mppilab.analysis.deciding.comparisons import AT_THE_CAP, Step, Trials
from mppilab.analysis.stats.distribution import quantile_interval
from mppilab.analysis.stats.means import (
    TOO_SKEWED,
    Interval,
    bounded_mean_interval,
    finite_sample,
    mean_interval,
    no_data,
    notes,
    skewness,
    trials_for_skew,
    unseen_shift,
)
from mppilab.analysis.stats.sequences import is_doubtful, log_wealth, mean_sequence, quantile_sequence
from mppilab.analysis.text.rounding import with_interval
from mppilab.study.description import Requirement, Verdict
from mppilab.study.metrics.spec import ANY, Bounds, MetricSpec
from mppilab.study.store.stops import next_look

_BERTH = 3  # how many times further than its bound a limit must lie, while a mean has too few trials for its skew
_EXACTLY_UP_TO, _MOST_TRIALS = 10_000, 10**10  # in the search for the trials that a rate needs


class Judgement(NamedTuple):
    """The result of judging one point against one requirement."""

    bounds: Interval  # each limit is a one-sided bound
    word: str  # met, missed or undecided
    is_blocked: bool = False  # only trials that failed keep it from being met, and more trials cannot undo them


def _clopper_pearson(values: np.ndarray, side: float) -> Interval:
    sample, note = finite_sample(values)
    if not (size := len(sample)):
        return no_data("Clopper-Pearson")
    count = int(sample.sum())
    low = special.betaincinv(count, size - count + 1, side) if count else 0.0
    high = special.betaincinv(count + 1, size - count, 1 - side) if count < size else 1.0
    return Interval(count / size, float(low), float(high), size, "Clopper-Pearson", note)


def _skewed_t(values: np.ndarray, side: float, rare_bounds: Bounds | None) -> Interval:
    """Student's t, with the limit towards the long tail moved out by the first term of the Cornish-Fisher expansion.

    A two-sided interval makes up on one side what skew costs it on the other, and a one-sided bound cannot.
    """
    plain = mean_interval(values, 1 - 2 * side)
    if plain.n < 2:
        return plain
    sample, z = finite_sample(values)[0], -special.ndtri(side)
    shift = skewness(sample) * sample.std() * (2 * z**2 + 1) / (6 * plain.n)
    unseen = unseen_shift(sample, rare_bounds, 1 - side) if rare_bounds else 0
    return plain._replace(low=plain.low + min(shift, 0) - unseen, high=plain.high + max(shift, 0) + unseen)


@dataclass(frozen=True)
class Check:
    """A requirement, and how it is judged."""

    requirement: Requirement
    metric: MetricSpec
    side: float  # the probability that one bound is wrong
    is_sequential: bool  # whether the bounds must hold at every number of trials
    known_bounds: Bounds | None = None  # of one trial's value
    rare_bounds: Bounds | None = None

    def _is_rate(self, values: np.ndarray) -> bool:
        """Whether the metric is a rate and every value is 0 or 1. A mean over pooled points is not."""
        is_binary = bool(np.isin(values[~np.isnan(values)], (0, 1)).all())
        return self.metric.is_mean and self.metric.scale == "rate" and is_binary

    def bounds(self, values: np.ndarray) -> Interval:
        """The estimate of these values, (trials,), between its lower and its upper bound."""
        metric, confidence, known = self.metric, 1 - 2 * self.side, self.known_bounds
        if not metric.is_mean:
            found = (quantile_sequence if self.is_sequential else quantile_interval)(values, metric.level, confidence)
        elif self.is_sequential:
            found = mean_sequence(values, confidence, known, self.rare_bounds)
        elif self._is_rate(values):
            found = _clopper_pearson(values, self.side)
        else:
            found = _skewed_t(values, self.side, self.rare_bounds)
            if known and found.n:  # either alone can be too narrow: t for rare values, the other for alike ones
                adjusted = bounded_mean_interval(np.clip(values, *known), known, confidence)
                low, high = min(found.low, adjusted.low), max(found.high, adjusted.high)
                found = adjusted._replace(estimate=found.estimate, low=low, high=high, method="Agresti-Coull and t")
        low, high = np.clip([found.low, found.high], *metric.bounds).tolist()
        return found._replace(low=low, high=high)

    def word(self, bounds: Interval) -> str:
        """The verdict: "met" if both bounds satisfy the requirement, "missed" if neither does, else "undecided"."""
        ends = np.array([bounds.low, bounds.high])
        if TOO_SKEWED in bounds.note and bounds.n >= trials_for_skew(0):
            ends = bounds.estimate + _BERTH * (ends - bounds.estimate)
        elif not bounds.n or is_doubtful(bounds):
            return "undecided"
        satisfied = int(self.requirement.holds_for(ends).sum())
        return ("missed", "undecided", "met")[satisfied]

    def _at_worst(self, trials: Trials) -> np.ndarray:
        """The values, with the worst possible one for each trial that failed. It is infinite without bounds."""
        if self.metric.is_conditional:
            return trials.values
        is_upper = self.requirement.direction == "min"
        worst = (self.known_bounds or ANY)[is_upper]
        return np.where(trials.failed > 0, worst, trials.values)

    def judge(self, trials: Trials) -> Judgement:
        """Judges the trials against the requirement.

        It is met only if it still is when each trial that failed is given the worst value.
        """
        bounds, at_worst = self.bounds(trials.values), self._at_worst(trials)
        word = self.word(bounds)
        if word == "missed" or np.array_equal(at_worst, trials.values, equal_nan=True):
            return Judgement(bounds, word)
        has_no_worst = self.metric.is_mean and not self.known_bounds
        word_at_worst = "missed" if has_no_worst else self.word(self.bounds(at_worst))
        if word_at_worst == "met":
            return Judgement(bounds, word)
        failed = f"{np.count_nonzero(trials.failed):,} of {len(at_worst):,} trials"
        note = f"{failed} failed or have no value, and could miss it"
        is_blocked = word_at_worst == "missed" and (word == "met" or not bounds.n)
        return Judgement(bounds._replace(note=notes(bounds.note, note)), "undecided", is_blocked)

    def trials_needed(self, trials: Trials, bounds: Interval) -> float:
        """About how many trials would settle it if they went on as these have, or NaN if that cannot be told."""
        requirement, metric = self.requirement, self.metric
        if not bounds.n:
            return math.nan
        values = self._at_worst(trials) if requirement.holds_for(bounds.estimate) else trials.values
        if requirement.holds_for(self.bounds(values).estimate) != requirement.holds_for(bounds.estimate):
            return math.nan  # the trials that failed leave it open, however many more are run
        counted, is_upper = values[~np.isnan(values)], requirement.direction == "min"
        if not metric.is_mean:  # a quantile is within the limit if few enough values are beyond it
            beyond, allowed = np.sum(~requirement.holds_for(counted)), 1 - metric.level if is_upper else metric.level
            needed = self._trials_for_rate(int(beyond), len(counted), allowed)
        elif self._is_rate(counted):
            beyond, allowed = np.sum(counted == is_upper), requirement.limit if is_upper else 1 - requirement.limit
            needed = self._trials_for_rate(int(beyond), len(counted), allowed)
        else:
            needed = self._trials_for_mean(counted, bounds)
        # Trials that the metric leaves out must be run too.
        return max(np.ceil(needed * len(values) / len(counted)), len(values) + 1)

    def _trials_for_mean(self, values: np.ndarray, bounds: Interval) -> float:
        """The count of trials at which a bound that narrows with their square root would clear the limit."""
        gap = self.requirement.limit - bounds.estimate
        reach = (bounds.high if gap > 0 else bounds.low) - bounds.estimate
        if not (gap and 0 < abs(reach) < math.inf and np.isfinite(values).all()):
            return math.nan
        needed = bounds.n * (reach / gap) ** 2
        if TOO_SKEWED in bounds.note:
            by_berth = max(needed * _BERTH**2, trials_for_skew(0))
            needed = min(by_berth, max(needed, trials_for_skew(skewness(values))))
        return float(f"{needed:.2g}") if needed > bounds.n else math.nan

    def _trials_for_rate(self, events: int, size: int, limit: float) -> float:
        """The first count of trials at which events as common as these would be shown to lie off the limit."""
        if events > limit * size:  # to show that a rate is high is to show that its complement is low
            events, limit = size - events, 1 - limit
        sizes = np.arange(size + 1, _EXACTLY_UP_TO)
        sizes = np.append(sizes, np.geomspace(max(size + 1, _EXACTLY_UP_TO), _MOST_TRIALS, 1500).astype(int))
        counts = np.floor(sizes * (events / size) + 1e-9)
        if self.is_sequential:
            wealth = log_wealth(np.array([0.0, 1.0]), np.stack([counts, sizes - counts], axis=1), 1 - limit)
            settles = wealth > -math.log(self.side)
        else:
            settles = special.betainc(sizes - counts, counts + 1, 1 - limit) <= self.side
        return float(sizes[settles.argmax()]) if settles.any() else math.nan


def requirements_step(point: int, checks: Sequence[Check], trials: Sequence[Trials], cap: int) -> Step:
    """Judges one point, which has `trials` for each check. It stops once all are met, or one is missed."""
    judged: Mapping[Check, Judgement] = {check: check.judge(each) for check, each in zip(checks, trials, strict=True)}
    count, words = len(trials[0].values), {each.word for each in judged.values()}
    word = "missed" if "missed" in words else "undecided" if "undecided" in words else "met"
    deciding = {check: each for check, each in judged.items() if each.word == word}
    is_open = word == "undecided" and not all(each.is_blocked for each in deciding.values())
    if is_open and count < cap:
        return Step({point: next_look(count, cap)}, {})
    reason = ", ".join(f"{check.metric.name} is {with_interval(*each.bounds[:3])}" for check, each in deciding.items())
    if word == "undecided":
        reason = f"{AT_THE_CAP}: {reason}" if is_open else f"{reason}, but trials that failed could miss it"
    return Step(
        {},
        {point: Verdict(word, reason, notes(*(estimate_notes.assumed_of(each.bounds) for each in deciding.values())))},
    )
