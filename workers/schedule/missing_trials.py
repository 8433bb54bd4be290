"""Which trials a run must compute. Under a stopping rule, the answer grows as results come in."""

from collections.abc import Mapping, Sequence

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Point, Precision, Verdict
from mppilab.study.ranges import Ranges
from mppilab.study.store.reader import Rows, Store
from mppilab.study.store.stops import unbroken
from mppilab.study.store.survey import survey


class _Imprecise:
    """A point that has not yet reached its precision."""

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
        self.wanted, is_final = self._rule.trials_wanted(self.cap, self._values[: unbroken(self.known)])
        return is_final


class _Contest:
    """Points that a question judges together."""

    def __init__(self, store: Store, numbers: Sequence[int], asked: Mapping[int, Point], done: list[Ranges]) -> None:
        from mppilab.analysis.deciding.referee import Referee  # scipy is slow to import

        self._known = {number: done[number] for number in numbers}
        self._handed_out = dict.fromkeys(numbers, 0)
        self._stored_caps = {number: store.study.points[number].trials for number in numbers}
        # A stored point that this run's spec leaves out takes part with the trials that it has.
        caps = {number: asked[number].trials if number in asked else unbroken(done[number]) for number in numbers}
        self._referee = Referee(store, caps)

    def add(self, number: int, rows: Rows) -> None:
        self._referee.add(number, rows)
        self._known[number] = ranges.merged([*self._known[number], (rows.trials[0].item(), rows.trials[-1].item() + 1)])

    def cut_off(self, number: int) -> None:
        self._referee.schedule.cut_off(number, unbroken(self._known[number]))

    def look(self) -> dict[int, Ranges]:
        """Applies the rule, and returns by point the trials that are now wanted and were not before."""
        schedule = self._referee.schedule
        schedule.advance({number: unbroken(known) for number, known in self._known.items()})
        further = {i: ranges.gaps(self._known[i], self._handed_out[i], count) for i, count in schedule.counts.items()}
        self._handed_out = dict(schedule.counts)
        return further

    @property
    def is_open(self) -> bool:
        return any(unbroken(self._known[number]) < count for number, count in self._handed_out.items())

    @property
    def stopped(self) -> dict[int, tuple[int, Verdict]]:
        """Each stopped point's trials and verdict. A run under other caps than the store's has none to record."""
        schedule = self._referee.schedule
        if schedule.caps != self._stored_caps:
            return {}
        return {number: (schedule.counts[number], verdict) for number, verdict in schedule.verdicts.items()}


class MissingTrials:
    """The trials that each point lacks, in `missing`, and where stopping rules have settled, in `stops`.

    `asked` has the store's points by number, each with the trials and the precision that this run is for.
    """

    def __init__(self, store: Store, asked: Mapping[int, Point], done: list[Ranges], decides: bool = False) -> None:
        """`asked` has the store's points by number, each with the trials and the precision that this run is for.

        If the run `decides`, the store's question stops them.
        """
        self._asked, self._stored = asked, store.study.points
        self._imprecise: dict[int, _Imprecise] = {}
        self._contests: list[_Contest] = []
        self._contest_of: dict[int, _Contest] = {}
        self._precise_at: dict[int, int] = {}
        self.missing: dict[int, Ranges] = {}
        for numbers in store.study.question.contests(store.study) if store.study.question and decides else ():
            if asked.keys() & numbers:
                self._contests.append(contest := _Contest(store, numbers, asked, done))
                self._contest_of |= dict.fromkeys(numbers, contest)
                self.missing |= {number: trials for number, trials in contest.look().items() if number in asked}
        for number, point in asked.items():
            if point.precision:
                self._imprecise[number] = _Imprecise(store, point, point.precision, done[number])
                self.missing[number] = self._look(number)
            elif number not in self._contest_of:
                self.missing[number] = ranges.gaps(done[number], 0, point.trials)

    @property
    def stops(self) -> dict[int, int]:
        """The counts at which the store's own rules have stopped points."""
        return self._precise_at | {i: count for each in self._contests for i, (count, _) in each.stopped.items()}

    @property
    def verdicts(self) -> dict[int, Verdict]:
        """The verdicts of the points that the store's question has stopped."""
        return {number: verdict for each in self._contests for number, (_, verdict) in each.stopped.items()}

    def may_need(self, point: int) -> bool:
        """Whether the run may compute trials of the point. One that lacks none may have to keep up with a rival."""
        contest = self._contest_of.get(point)
        return bool(self.missing[point]) or (contest is not None and contest.is_open)

    def received(self, point: int, first: int, results: Mapping[str, np.ndarray]) -> dict[int, Ranges]:
        """Takes a block's results, and returns by point the further trials that they call for."""
        stop = first + len(results["computed_by"])
        if contest := self._contest_of.get(point):
            contest.add(point, Rows(np.arange(first, stop), dict(results)))
            return contest.look()
        if (state := self._imprecise.get(point)) is None:
            return {}
        state.add(Rows(np.arange(first, stop), dict(results)))
        state.known = ranges.merged([*state.known, (first, stop)])
        return {} if ranges.gaps(state.known, 0, state.wanted) else {point: self._look(point)}

    def given_up(self, point: int) -> dict[int, Ranges]:
        """Drops a point that cannot be computed, and returns the further trials of the rivals that waited for it."""
        if (contest := self._contest_of.get(point)) is None:
            return {}
        contest.cut_off(point)
        return contest.look()

    def _look(self, point: int) -> Ranges:
        if (state := self._imprecise[point]).look():
            del self._imprecise[point]
            if state.wanted < state.cap and self._asked[point].precision == self._stored[point].precision:
                self._precise_at[point] = state.wanted
        return ranges.gaps(state.known, 0, state.wanted)


def stored_stops(store: Store) -> tuple[dict[int, int], dict[int, Verdict]]:
    """Where each of the store's points stops under its own rule, from all that it holds, and any verdicts."""
    study = store.study
    points = enumerate(study.points)
    ruled = {i: point for i, point in points if study.question or (point.precision and point.precision.rule > 1)}
    demand = MissingTrials(store, ruled, survey(store).done, decides=True)
    return demand.stops, demand.verdicts
