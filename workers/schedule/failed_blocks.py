"""Decides whether a failed block was its point's fault or its worker's, by running it on another worker."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from mppilab.workers.schedule.crew import Crew, Worker
from mppilab.workers.schedule.plan import Block
from mppilab.workers.schedule.pool import Failure, Lost

_LOSSES = 6  # workers lost while running one block, before its point is blamed; nodes are lost for many reasons
_WITNESSES = 4  # failures that convict a point, even if the workers share a host or none is known to be sound
_STRIKES = 2
_LONGEST_QUEUE = 4


@dataclass
class _Case:
    """The evidence about one failed block."""

    message: str = ""
    failed_on: list[Worker] = field(default_factory=list)
    lost_with: list[Worker] = field(default_factory=list)
    confirmed: bool = False  # a sound worker on another host has failed it too


class Blame:
    """Tracks each failed block until its point or its worker is shown to be at fault."""

    def __init__(self, crew: Crew) -> None:
        self._crew = crew
        self.cases: dict[Block, _Case] = {}
        self.waiting: deque[Block] = deque()  # for another try

    def record(self, block: Block, worker: Worker, outcome: Failure | Lost) -> None:
        case = self.cases.setdefault(block, _Case())
        case.message = outcome.message
        if isinstance(outcome, Lost):
            case.lost_with.append(worker)
            return
        case.confirmed |= worker.proven and any(each.seat.host != worker.seat.host for each in case.failed_on)
        case.failed_on.append(worker)
        worker.proven = False
        worker.doubts += 1

    def retry(self, block: Block) -> None:
        """Queues a failed block again, one point at a time, so that a point that fails takes no other with it."""
        case = self.cases.pop(block)
        for point in block.points:
            single = replace(block, points=(point,))
            self.cases[single] = replace(case, failed_on=[*case.failed_on], lost_with=[*case.lost_with])
            self.waiting.append(single)
        for worker in case.failed_on:
            worker.doubts += len(block.points) - 1

    def close(self, block: Block) -> _Case:
        case = self.cases.pop(block, None) or _Case()
        for worker in case.failed_on:
            worker.doubts -= 1
        return case

    def drop(self, point: int) -> None:
        """Drops the waiting blocks of a point that is at fault, and clears the workers that failed them."""
        for block in self.waiting:
            if block.points == (point,):
                for worker in self.close(block).failed_on:
                    worker.strikes = -1 if worker.doubts else 0  # the points that shared its block will pass
        self.waiting = deque(block for block in self.waiting if block in self.cases)

    def computed(self, block: Block, by: Worker) -> Iterator[tuple[Worker, str]]:
        """Closes the case of a block that succeeded.

        Yields each worker that this shows to be faulty, with its error.
        """
        case = self.close(block)
        for worker in case.lost_with:
            if not worker.proven and not worker.strikes:
                worker.strikes = _STRIKES
                self._crew.note_fault(worker)
        for worker in dict.fromkeys(case.failed_on):
            if worker is not by and not worker.doubts and not worker.proven:
                worker.strikes += 1
                if worker.strikes == _STRIKES:
                    self._crew.note_fault(worker)
                    yield worker, case.message

    def hearings(self) -> Iterator[tuple[Block, Worker | str]]:
        """Yields each waiting block that can go on, with the worker to try it or the error to blame its point for."""
        for block in list(self.waiting):
            if block not in self.cases:
                continue
            case = self.cases[block]
            others = [each for each in self._crew.workers.values() if each not in case.failed_on]
            if self._is_settled(case, bool(others)):
                yield block, case.message
                continue
            if not others and self._crew.expecting:
                return
            hosts = {each.seat.host for each in (*case.failed_on, *case.lost_with)}
            best = min(
                others or self._crew.workers.values(),
                key=lambda each: (each.overdue, not each.proven, each.doubts, each.seat.host in hosts, len(each.jobs)),
                default=None,
            )
            if best is None or len(best.jobs) >= _LONGEST_QUEUE:
                return
            self.waiting.remove(block)
            yield block, best

    def _is_settled(self, case: _Case, others: bool) -> bool:
        if case.confirmed or len(case.lost_with) >= _LOSSES:
            return True
        if len(case.failed_on) < 2 or (self._crew.expecting and not others):
            return False
        return not others or len(case.failed_on) >= _WITNESSES
