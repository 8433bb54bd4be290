"""Runs the searches of many points on one crew. No search waits for another's round."""

import time
from collections import deque
from collections.abc import Hashable, Sequence

from mppilab.control.stream_core import FIRST_TUNING_TRIAL
from mppilab.study import ranges
from mppilab.study.description import Choice, Settings
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import spelled
from mppilab.study.store.journal import key_of, read_journal
from mppilab.study.store.writer import Writer
from mppilab.study.stored_size import one_trial_bytes
from mppilab.study.trials.groups import sharing_groups
from mppilab.workers.interrupts import Interrupts
from mppilab.workers.progress import Display
from mppilab.workers.result_flow import Flow
from mppilab.workers.schedule.crew import Crew
from mppilab.workers.schedule.dispatch import Activity, Dispatcher
from mppilab.workers.schedule.plan import Block, Plan
from mppilab.workers.schedule.pool import Computed
from mppilab.workers.tuning.search import Search

_SAVE_SECONDS = 3.0
_SAVING_SHARE = 0.1  # of the driver's time, at most
_PROGRAMS_A_WORKER = 2  # under way at once: enough to fill the gaps between rounds, and few enough to stay loaded


class TuningFlow(Flow):
    """Feeds the searches' candidates to a dispatcher. In its plan, a point is one candidate in one round."""

    def __init__(
        self, writer: Writer, numbers: Sequence[int], later_trials: int, display: Display, interrupts: Interrupts
    ) -> None:
        super().__init__(display, interrupts)
        self._writer, self._study = writer, writer.manifest.study
        self._points = {number: self._study.points[number] for number in numbers}
        journals = writer.backend.each(lambda point: read_journal(writer.backend, point), self._points.values())
        self._searches = {
            number: Search(self._study, point.settings, journal)
            for (number, point), journal in zip(self._points.items(), journals, strict=True)
        }
        self.trials = sum(search.trials_left for search in self._searches.values())
        self._total = self.trials + later_trials
        by_program: dict[int, list[int]] = {}
        for program, members in sharing_groups(
            ((i, each.settings) for i, each in self._points.items()), self._study.files
        ):
            by_program.setdefault(program, []).extend(members)
        self._queued = deque(by_program.values())
        self._under_way: list[list[int]] = []
        self._plan, self._programs = Plan([], {}, one_trial_bytes(self._study)), dict[Hashable, int]()
        self._settings: list[Settings] = []
        self._owners: list[tuple[int, int]] = []  # the study's point, and its candidate
        self._awaited: dict[int, dict[int, int]] = {}  # for each search's round, the trials of each of its points
        self._errors: dict[int, str] = {}  # the first of each search
        self._unsaved: set[int] = set()
        self._next_save, self._workers = time.monotonic() + _SAVE_SECONDS, 1

    def run(self, crew: Crew, timeout: float | None) -> None:
        try:
            self._admit()
            Dispatcher(self._plan, self._settings, kind_of(self._study).workload, crew, self, timeout).run()
        finally:
            self._save()

    def _admit(self) -> None:
        while True:
            self._under_way = [each for each in self._under_way if not self._awaited.keys().isdisjoint(each)]
            if not self._queued or len(self._under_way) > _PROGRAMS_A_WORKER * self._workers:
                return
            self._under_way.append(self._queued.popleft())
            for number in self._under_way[-1]:
                self._next_round(number)

    def _next_round(self, number: int) -> None:
        search, first = self._searches[number], len(self._settings)
        wanted = search.wanted()
        self._unsaved.add(number)
        if not wanted:
            self._total -= search.settings.tuning.budget - sum(map(len, search.journal.trials))
            self._awaited.pop(number, None)
            if search.choice is None:
                error = self._errors.get(number, self._study.describe(self._points[number]))
                self.report_failure(f"{error.removesuffix('.')}. Every candidate failed.")
                self._unsaved.discard(number)
                self._writer.backend.delete(key_of(self._points[number]))  # so that another run tries them again
            return
        self._awaited[number] = dict(enumerate(map(ranges.count, wanted.values()), first))
        self._owners += [(number, each) for each in wanted]
        self._settings += [search.settings.with_values(search.candidates[each]) for each in wanted]
        missing = {
            point: [(FIRST_TUNING_TRIAL + start, FIRST_TUNING_TRIAL + stop) for start, stop in spans]
            for point, spans in enumerate(wanted.values(), first)
        }
        groups = sharing_groups(enumerate(self._settings[first:], first), self._study.files, self._programs)
        self._plan.extend(groups, missing)

    def computed(self, block: Block, result: Computed) -> None:
        self.done += block.size
        for row, point in enumerate(block.points):
            number, candidate = self._owners[point]
            if point not in self._awaited.get(number, ()):
                continue  # it has failed at other trials
            results = {name: array[row] for name, array in result.arrays.items()}
            self._searches[number].receive(candidate, block.first - FIRST_TUNING_TRIAL, block.count, results)
            self._count_off(number, point, block.count)

    def _count_off(self, number: int, point: int, trials: int) -> None:
        awaited = self._awaited[number]
        self._unsaved.add(number)
        awaited[point] -= trials
        if not awaited[point]:
            del awaited[point]
        if not awaited:
            self._next_round(number)
            self._admit()

    def describe(self, point: int) -> str:
        number, candidate = self._owners[point]
        values = spelled(dict(self._searches[number].candidates[candidate]))
        return f"{self._study.describe(self._points[number])}, while tuning with {values}"

    def failed(self, point: int, block: Block, message: str) -> None:
        """Makes the failed candidate lose, and the search goes on.

        The dispatcher has made sure that no worker is to blame.
        """
        number, candidate = self._owners[point]
        if (trials := self._awaited.get(number, {}).get(point)) is None:
            return
        if number not in self._errors:
            self._errors[number] = f"{self.describe(point)}: {message}"
            self.display.say(f"warning: a candidate fails, and so loses, at {self._errors[number]}")
        self._searches[number].fail(candidate)
        self._count_off(number, point, trials)

    def tick(self, activity: Activity) -> None:
        if activity.workers > self._workers:
            self._workers = activity.workers
            self._admit()
        if time.monotonic() > self._next_save:
            self._save()
        self.interrupts.check()
        self.display.update(self.done, self._total, activity)

    def _save(self) -> None:
        started, backend = time.monotonic(), self._writer.backend
        choices: dict[int, Choice] = {i: choice for i in self._unsaved if (choice := self._searches[i].choice)}
        # Points with equal settings have one journal, and either's will do.
        journals = {key_of(self._points[i]): self._searches[i].journal for i in self._unsaved - choices.keys()}
        backend.each(lambda key: backend.put(key, journals[key].encoded()), journals)
        if choices:
            self._writer.record_choices(choices)
            backend.each(backend.delete, {key_of(self._points[number]) for number in choices})
        backend.sync()
        self._unsaved.clear()
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, (time.monotonic() - started) / _SAVING_SHARE)
