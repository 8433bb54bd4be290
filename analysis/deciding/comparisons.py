"""The rule of a comparison, on plain arrays: what each point's first trials show, and which points need more.

Two points are judged on the trials that both have, by the same functions as in `compare` and `rank`.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mppilab.analysis import estimate_notes
from mppilab.analysis.stats.means import notes
from mppilab.analysis.stats.paired import Difference, verdict
from mppilab.analysis.stats.sequences import difference_sequence, is_doubtful
from mppilab.analysis.text.rounding import with_interval
from mppilab.study.description import Verdict
from mppilab.study.metrics.spec import SHARE, Bounds
from mppilab.study.store.stops import next_look

AT_THE_CAP = "reached the cap"


class Trials(NamedTuple):
    """One metric of one point, from trial 0 on."""

    values: np.ndarray  # NaN for a trial that the metric leaves out
    failed: np.ndarray  # 1 for a trial that failed in a way that could flatter the metric


class Step(NamedTuple):
    """What a rule makes of the trials so far: which points go on, and the verdicts of the others, by their numbers."""

    raised: dict[int, int]  # the next count of each point that goes on
    verdicts: dict[int, Verdict]  # of the points that stop


@dataclass(frozen=True)
class Terms:
    """The margin, the confidence and the metric's bounds by which a pair is judged."""

    margin: float
    direction: str | None
    confidence: float  # of one pair's interval
    bounds: Bounds | None = None
    rare_bounds: Bounds | None = None
    is_conditional: bool = False  # failures are then to be expected, even if none has been met


def fair_verdict(
    result: Difference, survival: estimate_notes.Survival, margin: float, is_significant: bool, direction: str | None
) -> str:
    """The verdict on a difference, or "undecided" where the trials that failed could explain it."""
    found = verdict(result.low, result.high, margin, is_significant, direction)
    is_unfair = (survival.rates_differ or survival.may_differ) if found == "equivalent" else survival.flatters
    return "undecided" if is_unfair else found


class _Pair(NamedTuple):
    """The first of two points, judged against the second."""

    result: Difference
    word: str
    ahead: int  # 1 if the first is shown to be higher, -1 if lower, and else 0
    fails_more: int  # 1 if the first surely does and that leaves the pair undecided for good, -1 if the second
    survival_note: str

    @property
    def is_open(self) -> bool:
        return self.word == "undecided" and not self.fails_more

    def swapped(self) -> "_Pair":
        result = self.result._replace(estimate=-self.result.estimate, low=-self.result.high, high=-self.result.low)
        opposite = {"better": "worse", "worse": "better", "higher": "lower", "lower": "higher"}
        return _Pair(result, opposite.get(self.word, self.word), -self.ahead, -self.fails_more, self.survival_note)


def _judge(first: Trials, second: Trials, names: Sequence[str], terms: Terms) -> _Pair:
    result = difference_sequence(first.values, second.values, terms.confidence, terms.bounds, terms.rare_bounds)
    survival = estimate_notes.survival_of_pairs(first, second, names, result, terms.direction, terms.is_conditional)
    is_significant = result.p_value <= 1 - terms.confidence
    word, ahead, fails_more = "undecided", 0, 0
    if not is_doubtful(result):
        word = fair_verdict(result, survival, terms.margin, is_significant, terms.direction)
        ahead = int(result.low > 0) - int(result.high < 0) if is_significant and not survival.flatters else 0
    # More trials cannot settle what only a sure difference in failures holds back.
    unguarded = verdict(result.low, result.high, terms.margin, is_significant, None)
    is_held_back = not result.n or (unguarded != "undecided" and not is_doubtful(result))
    if word == "undecided" and survival.rates_differ and is_held_back and (survival.flatters or _is_level(result)):
        failures = difference_sequence(first.failed, second.failed, terms.confidence, SHARE)
        fails_more = int(failures.low > 0) - int(failures.high < 0)
    return _Pair(result, word, ahead, fails_more, survival.note)


def _is_level(result: Difference) -> bool:
    """Whether neither side is shown to be higher, as also when no trial counts for both."""
    return not (result.low > 0 or result.high < 0)


class Comparison:
    """Judges the points of one contest: each against a `baseline`, or without one, all against each other."""

    def __init__(self, names: Mapping[int, str], terms: Terms, baseline: int | None = None) -> None:
        """`names` has what tells each point from its rivals, by its number."""
        self._names, self._terms, self._baseline = names, terms, baseline
        self._pairs: dict[tuple[int, int], tuple[int, _Pair]] = {}  # each one's latest judgement, and its trials

    def step(self, trials: Mapping[int, Trials], counts: Mapping[int, int], caps: Mapping[int, int]) -> Step:
        """Judges the first `counts` of each point's trials."""
        pairs = {}
        for i, j in self._pairings():
            count = min(counts[i], counts[j])
            if self._pairs.get((i, j), (None,))[0] != count:
                first, second = (Trials(*(each[:count] for each in trials[point])) for point in (i, j))
                self._pairs[i, j] = count, _judge(first, second, (self._names[i], self._names[j]), self._terms)
            pairs[i, j] = self._pairs[i, j][1]
        if self._baseline is None:
            return self._race(pairs, trials, counts, caps)
        return self._against_baseline(pairs, self._baseline, counts, caps)

    def _pairings(self) -> list[tuple[int, int]]:
        if self._baseline is None:
            return list(itertools.combinations(self._names, 2))
        return [(point, self._baseline) for point in self._names if point != self._baseline]

    def _against_baseline(
        self, pairs: Mapping[tuple[int, int], _Pair], baseline: int, counts: Mapping[int, int], caps: Mapping[int, int]
    ) -> Step:
        going_on = [ends for ends, pair in pairs.items() if pair.is_open and _has_room(ends, counts, caps)]
        active = {point for ends in going_on for point in ends}
        verdicts = {baseline: Verdict("baseline", "ran as long as its rivals")}
        for (point, _), pair in pairs.items():
            reason = f"{_shown(pair.result)} against {self._names[baseline]}"
            if pair.word == "undecided":
                reason = pair.survival_note if pair.fails_more else f"{AT_THE_CAP} at {reason}"
            verdicts[point] = Verdict(pair.word, reason, _warning(pair))
        return _next_step(going_on, active, verdicts, counts, caps)

    def _race(
        self,
        pairs: Mapping[tuple[int, int], _Pair],
        trials: Mapping[int, Trials],
        counts: Mapping[int, int],
        caps: Mapping[int, int],
    ) -> Step:
        both_ways = {**pairs, **{(j, i): pair.swapped() for (i, j), pair in pairs.items()}}
        behind, verdicts = -1 if self._terms.direction == "max" else 1, {}
        for (point, rival), pair in both_ways.items():
            if pair.ahead == behind and (point not in verdicts or counts[rival] == max(counts.values())):
                reason = f"{_shown(pair.result)} against {self._names[rival]}"
                verdicts[point] = Verdict("beaten", reason, _warning(pair))
            elif pair.fails_more > 0 and not np.isfinite(trials[point].values[: counts[point]]).any():
                verdicts[point] = Verdict("beaten", "no trial has a value")
        if len(verdicts) == len(self._names):  # pairs on different trials can beat each other in a circle
            verdicts = {}
        left = [point for point in self._names if point not in verdicts]
        going_on = [
            ends for ends in itertools.combinations(left, 2) if pairs[ends].is_open and _has_room(ends, counts, caps)
        ]
        for point in left:
            own = [both_ways[point, rival] for rival in left if rival != point]
            verdicts[point] = self._of_contender(
                own, [both_ways[point, rival] for rival in self._names if rival != point]
            )
        return _next_step(going_on, set(left) if going_on else set(), verdicts, counts, caps)

    def _of_contender(self, contested: Sequence[_Pair], every: Sequence[_Pair]) -> Verdict:
        """The verdict on a point that could be the best.

        `contested` has its pairs with the other points that could, and `every` has all its pairs.
        """
        if not every:
            return Verdict("undecided", "has no rival")
        warning = notes(*map(_warning, contested or every))
        if not contested:
            return Verdict("best", "every rival is beaten", warning)
        if all(pair.word == "equivalent" for pair in contested):
            return Verdict("tied", f"within {self._terms.margin:g} of the best", warning)
        if any(pair.is_open for pair in contested):
            return Verdict("undecided", f"{AT_THE_CAP}, and could be the best", warning)
        return Verdict(
            "undecided", next(pair.survival_note for pair in contested if pair.word != "equivalent"), warning
        )


def _has_room(ends: tuple[int, int], counts: Mapping[int, int], caps: Mapping[int, int]) -> bool:
    """Whether the two points can have more trials in common."""
    count = min(counts[point] for point in ends)
    return all(max(caps[point], counts[point]) > count for point in ends)


def _next_step(
    going_on: Sequence[tuple[int, int]],
    active: set[int],
    verdicts: Mapping[int, Verdict],
    counts: Mapping[int, int],
    caps: Mapping[int, int],
) -> Step:
    """The step in which the `active` points go on to the next look of the open pair that has the fewest trials."""
    fewest = min((counts[point] for ends in going_on for point in ends), default=0)
    raised = {point: max(next_look(fewest, caps[point]), counts[point]) for point in active}
    return Step(raised, {point: found for point, found in verdicts.items() if point not in active})


def _shown(result: Difference) -> str:
    return with_interval(result.estimate, result.low, result.high)


def _warning(pair: _Pair) -> str:
    """What the pair's verdict assumes, and any failures that bear on it. Where those are its reason, it has none."""
    return "" if pair.fails_more else notes(estimate_notes.assumed_of(pair.result), pair.survival_note)
