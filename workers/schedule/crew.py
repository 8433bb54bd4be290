"""The workers of a run: how many to ask for, which have come, and which are not to be used again."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mppilab.study.errors import MppilabError
from mppilab.workers.options import DEFAULT_WAIT_SECONDS
from mppilab.workers.schedule.plan import Block
from mppilab.workers.schedule.pool import Failure, Joined, Lost, Pool, Reply

_MOST_AWAITED = 512  # workers asked of an autoscaler at a time
_HOLD_SECONDS = 15.0  # a need is remembered for this long at least, since a stopping rule's comes and goes
_ARRIVAL_SECONDS = 60.0  # for a worker to start where there is room for it
_START_SECONDS = 300.0
_LONGEST_STEP_SECONDS = 2.0
_FAULTS_A_SEAT = 2
_FAILED_STARTS = 3  # distinct errors, or deaths for each slot, that end a run in which no worker has started
_DEATH_FIX = "Check that its node has memory to spare, and can import jax."


@dataclass
class Job:
    block: Block
    loading: bool  # the worker has yet to compile for it


@dataclass(eq=False)
class Worker:
    number: int
    seat: Joined
    since: float  # when it began what it is doing
    jobs: deque[Job] = field(default_factory=deque)
    loaded: Block | None = None  # whose points it will hold once its jobs are done
    compiled: set[int] = field(default_factory=set)
    proven: bool = False  # its last block succeeded
    overdue: bool = False
    doubts: int = 0  # blocks that it failed, and that no other worker has settled yet
    strikes: int = 0  # blocks in a row that it failed and another worker computed

    @property
    def compiling(self) -> bool:
        return bool(self.jobs) and self.jobs[0].loading and self.jobs[0].block.program not in self.compiled


class Crew:
    """Hires and dismisses a run's workers.

    It outlasts a dispatcher, so that several plans can run on the same warm workers.
    """

    def __init__(
        self,
        pool: Pool,
        say: Callable[[str], None],
        most: int | None = None,
        wait: float = DEFAULT_WAIT_SECONDS,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.pool, self._say, self._most, self._wait, self._clock = pool, say, most, wait, clock
        self.workers: dict[int, Worker] = {}
        self.supply = pool.supply()
        self.now, self._read = 0.0, clock()
        self._awaited: dict[int, None] = {}
        # Workers that get no work; each keeps its lease, or its replacement would get the same device.
        self._benched: list[int] = []
        self._faults: Counter[Joined] = Counter()
        self._failed_starts: dict[str, bool] = {}  # whether the user has been told of each
        self._deaths = 0  # of workers that were starting, since one last joined
        self._short_since: float | None = None  # when a GPU ran out of memory, if no block has succeeded since
        self._short_hosts: set[str] = set()
        self._anyone_joined, self._renting_ended, self._trouble = False, False, ""
        self._needs, self._need_since = [0, 0], 0.0
        self._changed = self._staffed = self._hire_after = 0.0

    def replies(self, timeout: float) -> Iterator[tuple[Worker, Reply]]:
        replies = self.pool.replies(timeout)
        # Time in which the driver itself stood still, as for a slow store, is held against no worker.
        before, self._read = self._read, self._clock()
        self.now += min(self._read - before, _LONGEST_STEP_SECONDS)
        for number, reply in replies:
            if number in self._awaited:
                self._arrive(number, reply)
            if worker := self.workers.get(number):
                yield worker, reply

    def _arrive(self, number: int, reply: Reply) -> None:
        del self._awaited[number]
        self._changed = self.now
        if isinstance(reply, Lost):
            self._deaths += 1
            self._hire_after = self.now + min(2.0**self._deaths, _ARRIVAL_SECONDS) / 4
            self._failed_starts.setdefault(f"a process ended as it started ({reply.message}). {_DEATH_FIX}", False)
        elif isinstance(reply, Joined) and not (self.workers and self._faults[reply] >= _FAULTS_A_SEAT):
            self.workers[number] = Worker(number, reply, self.now)
            self._anyone_joined, self._deaths = True, 0
        else:
            self._benched.append(number)
            if isinstance(reply, Failure):
                self._failed_starts.setdefault(reply.message, False)
        for message, told in self._failed_starts.items():
            if self.workers and not told:
                self._failed_starts[message] = True
                self._say(f"warning: the run goes on without a worker that cannot start: {message}")

    def succeeded(self, worker: Worker) -> None:
        worker.proven, worker.strikes = True, 0
        self._faults.pop(worker.seat, None)
        self._short_since = None

    def note_fault(self, worker: Worker) -> None:
        """Counts a fault against the worker's seat: its host and device.

        A new process cures many faults, but if the next one in that seat is faulty too, the seat is given up.
        """
        self._faults[worker.seat] += 1

    def note_shortage(self, worker: Worker, message: str) -> None:
        """Notes that the worker's GPU ran out of memory.

        Whatever else holds the memory may end, so a new worker tries after a growing pause.
        """
        self._short_since = self.now if self._short_since is None else self._short_since
        lasted, host = self.now - self._short_since, worker.seat.host
        if lasted > self._wait and not any(each.proven for each in self.workers.values() if each is not worker):
            raise MppilabError(
                f"the GPU on {host} has been short of memory for {lasted:.0f} s ({message}). Free it of other "
                "programs, or claim less of it with --gpu-fraction. What was finished is stored."
            )
        if host not in self._short_hosts:
            self._short_hosts.add(host)
            self._say(f"warning: the GPU on {host} ran out of memory, so its trials will be tried again: {message}")
        self.note_fault(worker)
        self._hire_after = self.now + min(lasted + 1, _ARRIVAL_SECONDS)

    def dismiss(self, worker: Worker) -> None:
        del self.workers[worker.number]
        self.pool.dismiss(worker.number)

    def dismiss_all_but_idle(self) -> None:
        for worker in [each for each in self.workers.values() if each.jobs]:
            self.dismiss(worker)
        while self._awaited:
            self.pool.dismiss(self._awaited.popitem()[0])

    @property
    def expecting(self) -> bool:
        """Whether another worker is likely to join."""
        supply, waited = self.supply, self.now - self._changed
        has_room = supply.elastic or supply.slots > len(self.workers) + len(self._benched)
        coming = (has_room and waited < _ARRIVAL_SECONDS) or (supply.launching and waited < self._wait)
        return coming and (bool(self._awaited) or self.now < self._hire_after)

    def adjust(self, usable: int, worth_renting: int) -> None:
        """Takes as many present slots as the work can use, and asks an autoscaler for those worth their start."""
        self.supply = supply = self.pool.supply()
        if supply.failed_set_up and not supply.slots:
            raise MppilabError(f"{supply.failed_set_up} What was finished is stored.")
        if supply.failed_set_up and not self._renting_ended:
            self._say(f"warning: the run asks for no more nodes: {supply.failed_set_up}")
            self._needs = [0, 0]
        self._renting_ended = bool(supply.failed_set_up)
        rented = min(worth_renting, supply.slots + _MOST_AWAITED) if supply.elastic else 0
        wanted = min(usable, max(supply.slots, rented, 1), self._most or usable)
        if self.now - self._need_since > _HOLD_SECONDS:
            self._needs, self._need_since = [self._needs[1], 0], self.now
        self._needs[1] = max(self._needs[1], wanted)
        while len(self.workers) + len(self._awaited) < wanted and self.now >= self._hire_after:
            self._awaited[self.pool.hire()] = None
            self._changed = self.now
        self._release(len(self.workers) + len(self._awaited) - max(self._needs))
        if supply.trouble and supply.trouble != self._trouble:
            self._trouble = supply.trouble
            self._say(f"warning: the autoscaler cannot launch a node: {supply.trouble}")
        if self.workers:
            self._staffed = self.now
        else:
            self._check_hope()

    def _release(self, surplus: int) -> None:
        while surplus > 0 and self._awaited:
            self.pool.dismiss(self._awaited.popitem()[0])
            surplus -= 1
        if surplus > 0:
            for worker in [each for each in self.workers.values() if not each.jobs][:surplus]:
                self.dismiss(worker)

    def _check_hope(self) -> None:
        """While there is no worker, raises MppilabError once it is clear that none will come."""
        waited, has_room = self.now - self._staffed, self.supply.slots > len(self._benched)
        if self._failed_starts and not self._anyone_joined:
            everywhere = self.supply.elastic and len(self._failed_starts) >= _FAILED_STARTS
            if everywhere or not self.expecting or self._deaths >= _FAILED_STARTS * max(self.supply.slots, 1):
                raise MppilabError(f"no worker could start: {next(iter(self._failed_starts))}")
        if not has_room and waited > self._wait:
            cause = f" The autoscaler's last error: {self._trouble}" if self._trouble else ""
            raise MppilabError(
                f"the cluster supplied no worker for {self._wait:g} s. Check its nodes, or raise --wait.{cause}"
            )
        if has_room and self.supply.shared and self._deaths < _FAILED_STARTS:
            self._staffed = self.now  # it is queued behind other jobs
        elif waited > max(_START_SECONDS, self._wait if self.supply.shared else 0):
            raise MppilabError(
                f"no worker started in {waited:.0f} s. The machine may be too busy or short of memory: "
                "try again, or use fewer --workers."
            )
