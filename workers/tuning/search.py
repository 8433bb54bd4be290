"""One point's search, in rounds: try many candidates on a few trials, then give the best ever more.

Every candidate meets the same trials, and a round is decided only once all of it is known. So neither the order
of the results nor a stop changes the choice.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterable, Mapping, Sequence

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Choice, Settings, Study
from mppilab.study.ranges import Ranges
from mppilab.study.store.journal import TRIAL, Journal
from mppilab.study.tuning.space import Values, first_candidate, ranges_of
from mppilab.workers.tuning import proposals
from mppilab.workers.tuning.objective import CODE_FAILED, Objective, has_failed

_EXPLORING_SHARE = 0.4  # of the budget
_MOST_CANDIDATES = 256
_GENERATIONS = 4  # of candidates, the first of them twice as large
_THINNING = 3  # one in this many goes on to the next round
_PROBING_SHARE = 0.4  # of the last round, where a finalist is at an end of a range
_FEWEST_PROBING = 5  # trials, with which a sign test can tell

Round = tuple[list[int], int]  # candidates, and the trials that each must have


def field_sizes(candidates: int) -> list[int]:
    """How many candidates are left in each round after the first look at all."""
    sizes = [max(math.ceil(candidates / _THINNING), 2)]
    return sizes if sizes[0] == 2 else sizes + field_sizes(sizes[0])


class Search:
    """One point's search.

    Call `wanted` for the trials to run and `receive` with their results, until there is a `choice`.
    """

    def __init__(self, study: Study, settings: Settings, journal: Journal) -> None:
        self.settings, self.journal = settings, journal
        self.candidates: list[Values] = []
        self.choice: Choice | None = None
        self._objective, self._ranges = Objective(study, settings), ranges_of(settings)
        self._rounds = self._all_rounds()
        self._round: Round = [], 0
        self._asked: Counter[int] = Counter()  # trials of each candidate so far. A resumed journal has later ones too
        self._settled: Counter[int] = Counter()  # the same, before this round

    @property
    def trials_left(self) -> int:
        if self.choice:
            return 0
        return self.settings.tuning.budget - sum(int(rows["done"].sum()) for rows in self.journal.trials)

    def receive(self, candidate: int, first: int, count: int, results: Mapping[str, np.ndarray]) -> None:
        self.journal.trials[candidate][first : first + count] = self._objective.of_trials(results, count)

    def fail(self, candidate: int) -> None:
        """Records that the candidate's code failed.

        All its trials of this round count as lost, whichever of them had come back.
        """
        self.journal.trials[candidate][self._settled[candidate] :] = True, CODE_FAILED, False

    def wanted(self) -> dict[int, Ranges]:
        """The trials that each candidate lacks in the first unfinished round.

        Empty at the end, where there is a choice unless every candidate has failed.
        """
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
            self._settled, self._asked = self._asked, self._asked | Counter(dict.fromkeys(entrants, count))
            for each in entrants:
                rows = self.journal.trials[each]
                self.journal.trials[each] = np.append(rows, np.zeros(max(count - len(rows), 0), TRIAL))
        return {}

    @property
    def _unspent(self) -> int:
        return max(self.settings.tuning.budget - self._asked.total(), 0)

    def _sound(self, candidates: Iterable[int]) -> list[int]:
        return [each for each in candidates if not has_failed(self.journal.trials[each][: self._asked[each]])]

    def _rows(self, candidates: Sequence[int]) -> list[np.ndarray]:
        """Each candidate's rows of the journal, for the trials that all of them have."""
        count = min(self._asked[each] for each in candidates)
        return [self.journal.trials[each][:count] for each in candidates]

    def _best_first(self, candidates: Iterable[int]) -> list[int]:
        """The candidates in order, without those that failed.

        A tie goes to the earlier one, and the spec's own values are the earliest.
        """
        sound = self._sound(sorted(candidates))
        return [sound[place] for place in self._objective.best_first(self._rows(sound))] if sound else []

    def _going_on(self, entrants: Sequence[int], size: int) -> list[int]:
        """The candidates for the next round: the best `size`, and the one that fails least.

        More trials may yet show that all the best fail more often than that one.
        """
        order = self._best_first(entrants) or self._best_first(range(len(self.candidates)))
        if not order:
            return []
        failures = dict(zip(order, map(self._objective.failure_count, self._rows(order)), strict=True))
        return sorted({*order[:size], min(order, key=failures.__getitem__)})

    def _number_of(self, values: Values) -> int:
        if values not in self.candidates:
            self.candidates.append(values)
        self.journal.trials += [np.zeros(0, TRIAL) for _ in self.candidates[len(self.journal.trials) :]]
        return self.candidates.index(values)

    def _probes(self, finalists: Iterable[int]) -> dict[tuple[int, str], int]:
        """For each finalist and key at an end of its range, a candidate that has only that key further in."""
        return {
            (finalist, each.key): self._number_of({**values, each.key: each.further_in(values[each.key])})
            for finalist, values in ((finalist, self.candidates[finalist]) for finalist in finalists)
            for each in self._ranges
            if each.edge_at(values[each.key])
        }

    def _is_slope(self, chosen: int, probe: int | None) -> bool:
        """Whether the chosen candidate is clearly better than its probe further in.

        It is also true if the probe has too few trials to tell.
        """
        if probe is None or not self._sound([probe]) or self._asked[probe] < _FEWEST_PROBING:
            return True
        return self._objective.is_clearly_better(*self._rows([chosen, probe]))

    def _choice(self, chosen: int, probes: Mapping[tuple[int, str], int]) -> Choice:
        at_ends = [each.key for each in self._ranges if each.edge_at(self.candidates[chosen][each.key])]
        return Choice(
            tuple(map(self._objective.summary, self.candidates, self.journal.trials)),
            chosen,
            {each.key: self.settings.at(each.key) for each in self._ranges},
            [key for key in at_ends if self._is_slope(chosen, probes.get((chosen, key)))],
        )

    def _proposed(self, generation: int, most: int) -> list[Values]:
        seed, first = [self.settings.seed, generation], first_candidate(self.settings)
        if proposals.combinations(self._ranges) <= most:
            return [] if generation else proposals.every_one(self._ranges, first)
        share = max(most // (_GENERATIONS + 1), 1)
        if not generation:
            return proposals.spread(self._ranges, first, most - (_GENERATIONS - 1) * share, seed)
        order = self._best_first(range(len(self.candidates)))
        order += [each for each in range(len(self.candidates)) if each not in order]
        return proposals.promising(self._ranges, [self.candidates[each] for each in order], share, seed)

    def _all_rounds(self) -> Generator[Round, None, Choice | None]:
        budget, journal = self.settings.tuning.budget, self.journal
        most = int(min(math.isqrt(budget), _MOST_CANDIDATES, proposals.combinations(self._ranges)))
        count = int(_EXPLORING_SHARE * budget / most)
        for generation in range(_GENERATIONS):
            if generation == len(journal.generations):
                journal.generations.append(self._proposed(generation, most))
            yield list(map(self._number_of, journal.generations[generation])), count
        entrants, sizes = list(range(len(self.candidates))), field_sizes(len(self.candidates))
        probes: dict[tuple[int, str], int] = {}
        for rounds_left, size in zip(range(len(sizes), 0, -1), sizes, strict=True):
            if not (entrants := self._going_on(entrants, size)):
                return None
            if rounds_left == 1 and (probes := self._probes(entrants)):
                probed = sorted(set(probes.values()) - set(entrants))
                yield self._sound(probed), max(int(_PROBING_SHARE * self._unspent / max(len(probed), 1)), 1)
            count = max(self._asked[each] for each in entrants) + self._unspent // rounds_left // len(entrants)
            yield entrants, count
        order = self._best_first(entrants) or self._best_first(range(len(self.candidates)))
        return self._choice(order[0], probes) if order else None
