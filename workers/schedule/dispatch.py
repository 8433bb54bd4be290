"""Keeps a pool of workers busy with a plan's blocks. It knows nothing of Ray, so it is tested without it."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from mppilab.study.errors import MppilabError
from mppilab.workers.cluster.task import Computed, Failure
from mppilab.workers.options import DEFAULT_WAIT_SECONDS
from mppilab.workers.schedule.plan import Block, Plan

_BLOCK_SECONDS = 1.0  # what a worker's death can lose
_BLOCKS_A_SECOND = 100  # a large cluster gets longer blocks, so that one driver keeps up
_POLL_SECONDS = 0.2
_ERROR_RETRIES = 1
_LOSS_RETRIES = 5
# A block is given to a second worker once it has taken this much longer than it should.
_LATE_FACTOR, _LATE_SECONDS, _COMPILE_SECONDS = 3, 3.0, 30.0


class Lost(NamedTuple):
    """The block's worker or node died."""

    message: str


Outcome = Computed | Failure | Lost


class Pool(Protocol):
    def slots(self) -> int: ...

    def start(self, block: Block) -> Hashable: ...

    def finished(self, handles: list[Any], timeout: float) -> list[tuple[Hashable, Outcome]]: ...


class Listener(Protocol):
    def computed(self, block: Block, result: Computed) -> None: ...

    def failed(self, point: int, block: Block, message: str) -> None: ...

    def tick(self, slots: int) -> None:
        """Called several times a second. It may raise to stop the run."""


@dataclass
class _Flight:
    since: float
    handles: list[Hashable] = field(default_factory=list)


@dataclass
class Dispatcher:
    plan: Plan
    pool: Pool
    listener: Listener
    most_workers: int | None = None
    wait: float = DEFAULT_WAIT_SECONDS
    clock: Callable[[], float] = time.monotonic
    _flights: dict[Block, _Flight] = field(default_factory=dict)
    _blocks: dict[Hashable, Block] = field(default_factory=dict)
    _failed: set[int] = field(default_factory=set)

    def run(self) -> None:
        last_had_workers = self.clock()
        while self.plan.waiting or self._flights:
            slots = self.pool.slots()
            if slots:
                last_had_workers = self.clock()
            elif self.clock() - last_had_workers > self.wait:
                raise MppilabError(
                    f"the cluster supplied no worker for {self.wait:g} s. Check its nodes, or raise --wait."
                )
            self._fill(slots)
            for handle, outcome in self.pool.finished(list(self._blocks), _POLL_SECONDS):
                self._land(handle, outcome)
            self.listener.tick(min(slots, self.most_workers or slots))

    def _fill(self, slots: int) -> None:
        # A block waits behind each running one. That hides the round trip, and is an autoscaler's demand.
        room = min(2 * max(slots, 1), self.most_workers or 2 * max(slots, 1))
        workers = max(min(slots, room), 1)
        seconds = max(_BLOCK_SECONDS, workers / _BLOCKS_A_SECOND)
        while len(self._blocks) < room and (block := self.plan.next_block(seconds, workers)):
            self._flights[block] = _Flight(self.clock())
            self._start(block)
        if not self.plan.waiting:
            for block, flight in self._flights.items():
                if len(self._blocks) < min(slots, room) and len(flight.handles) == 1 and self._is_late(block, flight):
                    self._start(block)

    def _start(self, block: Block) -> None:
        handle = self.pool.start(block)
        self._blocks[handle] = block
        self._flights[block].handles.append(handle)

    def _is_late(self, block: Block, flight: _Flight) -> bool:
        expected = self.plan.expected_seconds(block)
        allowed = _COMPILE_SECONDS if expected is None else _LATE_FACTOR * expected + _LATE_SECONDS
        return self.clock() - flight.since > allowed

    def _land(self, handle: Hashable, outcome: Outcome) -> None:
        block = self._blocks.pop(handle)
        if (flight := self._flights.get(block)) is None:
            return  # its twin came first
        flight.handles.remove(handle)
        if isinstance(outcome, Computed):
            del self._flights[block]
            self.plan.timed(block, outcome.seconds, outcome.fewest)
            self.listener.computed(block, outcome)
        elif isinstance(outcome, Failure) and outcome.fatal:
            raise MppilabError(outcome.message)
        elif not flight.handles:
            del self._flights[block]
            self._after_failure(block, outcome)

    def _after_failure(self, block: Block, outcome: Failure | Lost) -> None:
        if block.attempts < (_LOSS_RETRIES if isinstance(outcome, Lost) else _ERROR_RETRIES):
            self.plan.retry(block)
        elif (point := block.points[0]) not in self._failed:  # a retried block has one point
            self._failed.add(point)
            self.listener.failed(point, block, outcome.message)
        for point in self._failed.intersection(block.points):
            self.plan.abandon(point)
