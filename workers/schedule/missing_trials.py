"""Which trials a run must compute. Under a stopping rule, the answer grows as results come in."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Precision
from mppilab.study.ranges import Ranges
from mppilab.study.store.reader import Store
from mppilab.study.store.survey import survey
from mppilab.study.variables import known_bounds, source_variable
from mppilab.workers.schedule.stopping_rule import trials_wanted


@dataclass
class _Undecided:
    values: np.ndarray  # of the rule's variable, by trial
    known: Ranges
    bounds: tuple[float, float] | None
    wanted: int = 0


class MissingTrials:
    def __init__(self, store: Store, precision: Precision | None, caps: Mapping[int, int], done: list[Ranges]) -> None:
        """`caps` gives the most trials of each point that this run is asked for."""
        self._precision, self._caps = precision, caps
        self.follows_stored_rule = precision is not None and precision == store.study.precision
        self._undecided: dict[int, _Undecided] = {}
        self.missing: dict[int, Ranges] = {}
        self.stops: dict[int, int] = {}  # the counts that the rule has settled on, where they are below the cap
        for number, cap in caps.items():
            if self._precision is None:
                self.missing[number] = ranges.gaps(done[number], 0, cap)
                continue
            name, point = source_variable(self._precision.metric), store.study.points[number]
            trials, rows = store.read(point, [name])
            values = np.zeros(trials.max(initial=-1) + 1, rows[name].dtype)
            values[trials] = rows[name]
            self._undecided[number] = _Undecided(values, done[number], known_bounds(name, point.settings))
            self.missing[number] = self._look(number)

    def received(self, point: int, first: int, results: Mapping[str, np.ndarray]) -> Ranges:
        """The further trials that these results call for."""
        if self._precision is None or (state := self._undecided.get(point)) is None:
            return []
        # A point whose system lacks the metric has no values, and so runs to its cap.
        rows = results.get(source_variable(self._precision.metric), np.full(len(results["computed_by"]), np.nan))
        state.values[first : first + len(rows)] = rows
        state.known = ranges.merged([*state.known, (first, first + len(rows))])
        return [] if ranges.gaps(state.known, 0, state.wanted) else self._look(point)

    def _look(self, point: int) -> Ranges:
        assert self._precision is not None
        state = self._undecided[point]
        unbroken = state.known[0][1] if state.known and state.known[0][0] == 0 else 0
        state.wanted, final = trials_wanted(self._precision, self._caps[point], state.values[:unbroken], state.bounds)
        state.values = np.pad(state.values, (0, max(state.wanted - len(state.values), 0)))
        if final:
            del self._undecided[point]
            if state.wanted < self._caps[point]:
                self.stops[point] = state.wanted
        return ranges.gaps(state.known, 0, state.wanted)


def stored_stops(store: Store) -> dict[int, int]:
    """Where the store's own rule stops each of its points, from all that it holds."""
    precision = store.study.precision
    if precision is None or precision.rule == 1:
        return {}
    caps = {number: point.trials for number, point in enumerate(store.study.points)}
    return MissingTrials(store, precision, caps, survey(store).done).stops
