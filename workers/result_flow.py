"""One run's flow of results: from the workers to the store, the stopping rule and the display."""

import abc
import time
from collections.abc import Mapping

import numpy as np

from mppilab.study import ranges
from mppilab.study.ranges import Ranges
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import Writer
from mppilab.workers.interrupts import Interrupts
from mppilab.workers.progress import Display
from mppilab.workers.recorder import Recorder
from mppilab.workers.schedule.dispatch import Activity
from mppilab.workers.schedule.missing_trials import MissingTrials
from mppilab.workers.schedule.plan import Block, Plan
from mppilab.workers.schedule.pool import Computed

_STOPS_SECONDS = 5.0  # between records of where points have stopped, which `status` reads


class Flow(abc.ABC):
    """The part of a dispatcher's listener that reports to the user, whatever becomes of the results."""

    def __init__(self, display: Display, interrupts: Interrupts, done: int = 0) -> None:
        self.display, self.interrupts, self.done = display, interrupts, done
        self.failures: list[str] = []

    @abc.abstractmethod
    def describe(self, point: int) -> str: ...

    def report_failure(self, failure: str) -> None:
        self.failures.append(failure)
        self.display.say(f"error at {failure}")

    def overdue(self, block: Block, message: str) -> None:
        others = len(block.points) - 1
        company = f", or one of {others} that run with it," if others else ""
        self.display.say(f"warning: {self.describe(block.points[0])}{company} {message}. Any other points go first.")

    def retired(self, host: str, message: str) -> None:
        self.display.say(f"warning: a worker on {host} fails trials that others compute, and is retired: {message}")


class ResultFlow(Flow):
    """Passes a run's results to the store, and adds the further trials that a stopping rule asks for.

    `done` counts the trials that the run has computed before.
    """

    def __init__(
        self,
        writer: Writer,
        demand: MissingTrials,
        plan: Plan,
        recorder: Recorder,
        display: Display,
        interrupts: Interrupts,
        done: int = 0,
    ) -> None:
        super().__init__(display, interrupts, done)
        self.writer, self.demand, self.plan, self.recorder = writer, demand, plan, recorder
        self._study, self._total = writer.manifest.study, done + plan.waiting
        self._stops_recorded = time.monotonic()

    def computed(self, block: Block, result: Computed) -> None:
        platform = np.full(block.count, self.writer.platform_number(result.platform), np.int16)
        for row, number in enumerate(block.points):
            # Copies, or results that wait for the disk would fill Ray's object store and stall the workers.
            values = {name: array[row].copy() for name, array in result.arrays.items()} | {"computed_by": platform}
            self.recorder.add(Piece(self._study.points[number], block.first, values))
            self.take_on(self.demand.received(number, block.first, values))
        self.done += block.size

    def take_on(self, further: Mapping[int, Ranges]) -> None:
        """Adds to the plan the trials that a stopping rule has asked for, by point."""
        for number, trials in further.items():
            self.plan.add(number, trials)
            self._total += ranges.count(trials)

    def describe(self, point: int) -> str:
        return self._study.describe(self._study.points[point])

    def failed(self, point: int, block: Block, message: str) -> None:
        self.report_failure(f"{self.describe(point)}, trials {ranges.spelled([(block.first, block.stop)])}: {message}")
        self.take_on(self.demand.given_up(point))

    def tick(self, activity: Activity) -> None:
        self.recorder.check()
        if time.monotonic() - self._stops_recorded > _STOPS_SECONDS:
            stored = self.writer.manifest
            self.writer.record_stops({**stored.stops, **self.demand.stops}, {**stored.verdicts, **self.demand.verdicts})
            self._stops_recorded = time.monotonic()
        self.interrupts.check()
        self.display.update(self.done, self._total, activity)
