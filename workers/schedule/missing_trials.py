"""Which trials a run must compute. Under a stopping rule, the answer grows as results come in."""

from collections.abc import Mapping

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Point, Precision
from mppilab.study.ranges import Ranges
from mppilab.study.store.reader import Rows, Store
from mppilab.study.store.survey import survey


class _Undecided:
    """A point that its stopping rule has yet to stop."""

    def __init__(self, store: Store, point: Point, precision: Precision, done: Ranges) -> None:
        from mppilab.analysis.samples import Gauge  # scipy is slow to import

        self._gauge, self.cap, self.known = Gauge(store.study, point.settings), point.trials, done
        self._rule = self._gauge.stopping_rule(precision)
        self._values, self.wanted = np.zeros(0), 0
        for rows in store.rows(point, self._rule.metric.stored):
            self.add(rows)

    def _make_room(self, count: int) -> None:
        if count > len(self._values):
            self._values = np.pad(self._values, (0, 2 * count - len(self._values)))

    def add(self, rows: Rows) -> None:
        self._make_room(rows.trials[-1] + 1)
        self._values[rows.trials] = self._gauge.of_each(self._rule.metric, rows)

    def look(self) -> bool:
        """Sets how many trials are `wanted`, and says whether that is final."""
        unbroken = self.known[0][1] if self.known and self.known[0][0] == 0 else 0
        self.wanted, is_final = self._rule.trials_wanted(self.cap, self._values[:unbroken])
        return is_final


class MissingTrials:
    def __init__(self, store: Store, asked: Mapping[int, Point], done: list[Ranges]) -> None:
        """`asked` has the store's points by number, each with the trials and the precision that this run is for."""
        self._asked, self._stored = asked, store.study.points
        self._undecided: dict[int, _Undecided] = {}
        self.missing: dict[int, Ranges] = {}
        self.stops: dict[int, int] = {}  # the counts below their caps at which the store's own rules have settled
        for number, point in asked.items():
            if point.precision is None:
                self.missing[number] = ranges.gaps(done[number], 0, point.trials)
            else:
                self._undecided[number] = _Undecided(store, point, point.precision, done[number])
                self.missing[number] = self._look(number)

    def received(self, point: int, first: int, results: Mapping[str, np.ndarray]) -> Ranges:
        """The further trials that these results call for."""
        if (state := self._undecided.get(point)) is None:
            return []
        stop = first + len(results["computed_by"])
        state.add(Rows(np.arange(first, stop), dict(results)))
        state.known = ranges.merged([*state.known, (first, stop)])
        return [] if ranges.gaps(state.known, 0, state.wanted) else self._look(point)

    def _look(self, point: int) -> Ranges:
        if (state := self._undecided[point]).look():
            del self._undecided[point]
            if state.wanted < state.cap and self._asked[point].precision == self._stored[point].precision:
                self.stops[point] = state.wanted
        return ranges.gaps(state.known, 0, state.wanted)


def stored_stops(store: Store) -> dict[int, int]:
    """Where each of the store's points stops under its own rule, from all that it holds."""
    points = enumerate(store.study.points)
    ruled = {number: point for number, point in points if point.precision and point.precision.rule > 1}
    return MissingTrials(store, ruled, survey(store).done).stops
