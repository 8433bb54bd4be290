"""How many trials each point of a contest gets. Only the points' first trials decide, never their timing."""

from collections.abc import Callable, Mapping

from mppilab.analysis.deciding.comparisons import Step
from mppilab.study.description import Verdict
from mppilab.study.store.stops import next_look

Rule = Callable[[Mapping[int, int], Mapping[int, int]], Step]  # takes each point's count and cap


class Schedule:
    """Applies a rule at growing counts of trials, and keeps each point's count and verdict.

    It always starts from the first count, so that a run that resumes retraces the one that was killed.
    """

    def __init__(self, rule: Rule, caps: Mapping[int, int]) -> None:
        self._rule, self.caps = rule, dict(caps)
        self.counts = {point: next_look(0, cap) for point, cap in caps.items()}  # the trials wanted for now
        self.verdicts: dict[int, Verdict] = {}  # of the points that have stopped

    def cut_off(self, point: int, count: int) -> None:
        """Caps a point that can get no more than `count` trials. The others go on without it."""
        self.caps[point], self.counts[point] = count, min(self.counts[point], count)

    def advance(self, held: Mapping[int, int]) -> None:
        """Applies the rule until it needs trials that are not there.

        `held` has how many first trials each point has.
        """
        while all(held[point] >= count for point, count in self.counts.items()):
            raised, self.verdicts = self._rule(self.counts, self.caps)
            if raised:
                self.counts |= raised
            elif self.counts != held:
                # An earlier run left more trials than this question needs. Readers use them all, so it must stay
                # settled on them all.
                self.counts = dict(held)
            else:
                return
