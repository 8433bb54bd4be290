"""One point's search, in rounds: try many candidates on a few trials, then give the best ever more.

Every candidate meets the same trials, and a round is decided only once all of it is known. So neither the order
of the results nor a stop changes the choice.
"""

import math
from collections.abc import Generator, Iterable, Mapping

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Choice, Settings, Study, Tried
from mppilab.study.ranges import Ranges
from mppilab.study.store.journal import TRIAL, Journal
from mppilab.study.tuning.space import Values, first_candidate, ranges_of
from mppilab.workers.tuning import proposals
from mppilab.workers.tuning.objective import Objective

_EXPLORING_SHARE = 0.4  # of the budget
_MOST_CANDIDATES = 256
_GENERATIONS = 4  # of candidates, the first of them twice as large
_THINNING = 3  # one in this many goes on to the next round

Round = tuple[list[int], int]  # candidates, and the trials that each must have


def field_sizes(candidates: int) -> list[int]:
    """How many are left in each round after the first look at all."""
    sizes = [max(math.ceil(candidates / _THINNING), 2)]
    return sizes if sizes[0] == 2 else sizes + field_sizes(sizes[0])


class Search:
    def __init__(self, study: Study, settings: Settings, journal: Journal) -> None:
        self.settings, self.journal = settings, journal
        self.candidates: list[Values] = []
        self.choice: Choice | None = None
        self._objective, self._ranges = Objective(study, settings), ranges_of(settings)
        self._rounds = self._all_rounds()
        self._round: Round = [], 0

    @property
    def trials_left(self) -> int:
        if self.choice:
            return 0
        return self.settings.tuning.budget - sum(int(rows["done"].sum()) for rows in self.journal.trials)

    def receive(self, candidate: int, first: int, count: int, results: Mapping[str, np.ndarray]) -> None:
        self.journal.trials[candidate][first : first + count] = self._objective.of_trials(results, count)

    def wanted(self) -> dict[int, Ranges]:
        """The trials that each candidate lacks in the first unfinished round. Empty once there is a choice."""
        while self.choice is None:
            entrants, count = self._round
            missing = {each: ranges.runs(~self.journal.trials[each]["done"][:count], 0) for each in entrants}
            if missing := {each: spans for each, spans in missing.items() if spans}:
                return missing
            try:
                self._round = entrants, count = next(self._rounds)
            except StopIteration as end:
                self.choice = end.value
                break
            for each in entrants:
                rows = self.journal.trials[each]
                self.journal.trials[each] = np.append(rows, np.zeros(max(count - len(rows), 0), TRIAL))
        return {}

    def _tried(self, candidate: int, count: int | None = None) -> Tried:
        return self._objective.summary(self.candidates[candidate], self.journal.trials[candidate][:count])

    def _best_first(self, candidates: Iterable[int], count: int) -> list[int]:
        """A tie goes to the earlier one, and the spec's own values are the earliest."""
        return sorted(candidates, key=lambda each: (self._objective.badness(self._tried(each, count)), each))

    def _proposed(self, generation: int, most: int, count: int) -> list[Values]:
        seed, first = [self.settings.seed, generation], first_candidate(self.settings)
        if proposals.combinations(self._ranges) <= most:
            return [] if generation else proposals.every_one(self._ranges, first)
        share = max(most // (_GENERATIONS + 1), 1)
        if not generation:
            return proposals.spread(self._ranges, first, most - (_GENERATIONS - 1) * share, seed)
        order = self._best_first(range(len(self.candidates)), count)
        return proposals.promising(self._ranges, [self.candidates[each] for each in order], share, seed)

    def _all_rounds(self) -> Generator[Round, None, Choice]:
        budget, journal = self.settings.tuning.budget, self.journal
        most = int(min(math.isqrt(budget), _MOST_CANDIDATES, proposals.combinations(self._ranges)))
        count = int(_EXPLORING_SHARE * budget / most)
        for generation in range(_GENERATIONS):
            if generation == len(journal.generations):
                journal.generations.append(self._proposed(generation, most, count))
            known = len(self.candidates)
            self.candidates += journal.generations[generation]
            journal.trials += [np.zeros(0, TRIAL) for _ in self.candidates[len(journal.trials) :]]
            yield list(range(known, len(self.candidates))), count
        entrants, sizes = list(range(len(self.candidates))), field_sizes(len(self.candidates))
        left = budget - count * len(entrants)
        for rounds_left, size in zip(range(len(sizes), 0, -1), sizes, strict=True):
            entrants, more = sorted(self._best_first(entrants, count)[:size]), left // rounds_left // size
            count, left = count + more, left - more * size
            yield entrants, count
        replaced = {each.key: self.settings.at(each.key) for each in self._ranges}
        tried = tuple(map(self._tried, range(len(self.candidates))))
        return Choice(tried, self._best_first(entrants, count)[0], replaced)
