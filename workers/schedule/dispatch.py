"""Keeps a crew busy with a plan's blocks. It knows nothing of Ray, so it is tested without it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol
from weakref import WeakSet

from mppilab.study.description import Settings
from mppilab.study.kinds.base import Workload
from mppilab.workers.schedule.crew import Crew, Job, Worker
from mppilab.workers.schedule.failed_blocks import Blame
from mppilab.workers.schedule.plan import Block, Plan
from mppilab.workers.schedule.pool import Computed, Failure, Joined, Loaded, Lost, Reply
from mppilab.workers.schedule.time_limits import Limits, Patience

_BLOCK_SECONDS = 1.0  # what a worker's death can lose
_BLOCKS_A_SECOND = 100  # a large cluster gets longer blocks, so that one driver keeps up
_POLL_SECONDS = 0.1
_LOOKS_A_SECOND = 500  # workers checked each second, at most
# A block is given to a second worker once it has taken this much longer than it should.
_LATE_FACTOR, _LATE_SECONDS, _UNTIMED_SECONDS = 3, 3.0, 30.0
_RENTED_SECONDS = 60.0  # the work that a new node needs to be worth its start
_GUESSED_CPU_SECONDS, _GUESSED_GPU_SECONDS = 0.03, 3e-4  # for a trial that has not been timed


class Activity(NamedTuple):
    workers: int
    compiling: int
    awaited: str  # what the run is waiting for, if there is no worker


class Listener(Protocol):
    def computed(self, block: Block, result: Computed) -> None: ...

    def failed(self, point: int, block: Block, message: str) -> None: ...

    def overdue(self, block: Block, message: str) -> None: ...

    def retired(self, host: str, message: str) -> None: ...

    def tick(self, activity: Activity) -> None:
        """Called several times a second. It may raise to stop the run."""


class Dispatcher:
    """Runs a plan's blocks on a crew, and reports to a listener.

    `settings` has an entry for each point that the plan numbers.
    """

    def __init__(
        self,
        plan: Plan,
        settings: Sequence[Settings],
        workload: Callable[[Settings], Workload],
        crew: Crew,
        listener: Listener,
        timeout: float | None = None,
    ) -> None:
        self._plan, self._settings, self._crew, self._listener = plan, settings, crew, listener
        self._workload = lambda point: workload(settings[point])
        self._blame, self._patience = Blame(crew), Patience(timeout)
        self._flights: dict[Block, list[Worker]] = {}
        self._free = dict.fromkeys(crew.workers.values())  # those that may have room for a block
        self._doubled: WeakSet[Block] = WeakSet()
        self._named: set[int | tuple[int, ...]] = set()  # programs and points
        self._interrupted: set[int] = set()  # points of which a single trial did not return
        for worker in self._free:
            worker.loaded, worker.compiled = None, set()  # an earlier plan's numbers mean nothing here

    def run(self) -> None:
        crew, next_look = self._crew, -math.inf
        while self._plan.waiting or self._flights or self._blame.waiting:
            if crew.now >= next_look:
                next_look = crew.now + max(_POLL_SECONDS, len(crew.workers) / _LOOKS_A_SECOND)
                activity = self._look()
            self._fill()
            self._listener.tick(activity)
            for worker, reply in crew.replies(_POLL_SECONDS):
                self._receive(worker, reply)
        crew.dismiss_all_but_idle()

    def _look(self) -> Activity:
        """Does the periodic work that passes over all workers.

        It checks time limits, adjusts the crew, and retries blocks.
        """
        crew, plan = self._crew, self._plan
        for worker in list(crew.workers.values()):
            if worker.jobs and crew.now - worker.since > self._patience.shortest:
                self._watch(worker)
        busy = sum(bool(worker.jobs or worker.doubts) for worker in crew.workers.values())
        # One to spare, for a block that is late or has failed.
        usable = busy + plan.waiting + len(self._blame.waiting) + 1
        left = plan.seconds_left(_GUESSED_GPU_SECONDS if crew.pool.on_gpus else _GUESSED_CPU_SECONDS)
        crew.adjust(usable, math.ceil(left / _RENTED_SECONDS) + bool(self._blame.waiting))
        for block, verdict in self._blame.hearings():
            if isinstance(verdict, Worker):
                self._start(block, verdict)
            else:
                self._give_up(block, verdict)
        idle = [worker for worker in crew.workers.values() if not worker.jobs and not worker.doubts]
        self._free |= dict.fromkeys(idle)
        if idle and not plan.waiting:
            self._double_late_blocks(idle)
        compiling = sum(worker.compiling for worker in crew.workers.values())
        return Activity(len(crew.workers), compiling, crew.supply.awaited)

    def _fill(self) -> None:
        if not self._plan.waiting:
            return
        workers = len(self._crew.workers)
        seconds = max(_BLOCK_SECONDS, workers / _BLOCKS_A_SECOND)
        free, self._free = [each for each in self._free if each.number in self._crew.workers and not each.doubts], {}
        for depth in (0, 1):
            for worker in free:
                if len(worker.jobs) == depth and (not depth or self._is_nearly_free(worker, seconds)):
                    warm = worker.loaded.program if worker.loaded else None
                    if block := self._plan.next_block(seconds, workers, warm):
                        self._start(block, worker)

    def _is_nearly_free(self, worker: Worker, seconds: float) -> bool:
        """Whether the worker's block is short enough to queue another behind it, which hides the round trip."""
        expected = self._plan.expected_seconds(worker.jobs[0].block)
        return worker.proven and not worker.compiling and expected is not None and expected <= 2 * seconds

    def _start(self, block: Block, worker: Worker) -> None:
        if loading := worker.loaded is None or worker.loaded.points != block.points:
            self._crew.pool.load(worker.number, [self._settings[point] for point in block.points])
        self._crew.pool.run(worker.number, block.first, block.count)
        if not worker.jobs:
            worker.since = self._crew.now
        worker.loaded = block
        worker.jobs.append(Job(block, loading))
        self._flights.setdefault(block, []).append(worker)

    def _double_late_blocks(self, idle: list[Worker]) -> None:
        for block, (holder, *twins) in self._flights.items():
            if twins or block in self._doubled or block in self._blame.cases:
                continue
            expected = self._plan.expected_seconds(holder.jobs[0].block)
            untimed = max(_UNTIMED_SECONDS, self._workload(holder.jobs[0].block.points[0]).untimed_seconds)
            allowed = untimed if expected is None or holder.compiling else _LATE_FACTOR * expected
            late = self._crew.now - holder.since > allowed + _LATE_SECONDS
            if late or holder.compiling:  # no one should wait for a compile that another has behind it
                warm = (each for each in idle if each.proven and block.program in each.compiled)
                if helper := next(warm, idle[0] if late else None):
                    self._start(block, helper)
                    self._doubled.add(block)
                    idle.remove(helper)
                    if not idle:
                        return

    def _receive(self, worker: Worker, reply: Reply) -> None:
        if isinstance(reply, Joined):
            self._free[worker] = None
            return
        taken, worker.since, worker.overdue = self._crew.now - worker.since, self._crew.now, False
        if isinstance(reply, Loaded):
            self._patience.saw_compile(taken)
            worker.jobs[0].loading = False
            worker.compiled.add(worker.jobs[0].block.program)
        elif isinstance(reply, Failure) and reply.endless:
            self._interrupt(worker, reply.message)
        elif isinstance(reply, Failure) and reply.short_of_memory:
            self._crew.note_shortage(worker, reply.message)
            self._dismiss(worker)  # its blocks wait for another, and nothing is held against their points
        else:
            job = worker.jobs.popleft()
            self._free[worker] = None
            if isinstance(reply, Computed):
                self._computed(worker, job.block, reply)
            else:  # a worker that fails even to load is out of step with its requests
                self._failed(worker, job.block, Lost(reply.message) if job.loading else reply)

    def _computed(self, worker: Worker, block: Block, result: Computed) -> None:
        self._crew.succeeded(worker)
        count = next((array.shape[1] for array in result.arrays.values()), block.count)
        self._patience.saw_trial(result.seconds / (len(block.points) * count))
        if self._flights.pop(block, None) is None:
            return  # another worker finished this block first
        self._plan.timed(block, self._full_seconds(block, result) * block.count / count, result.fewest)
        if count < block.count:  # its trials were slow, and the worker did not keep them waiting
            self._plan.give_back(replace(block, first=block.first + count, count=block.count - count))
        self._listener.computed(replace(block, count=count), result)
        for faulty, message in self._blame.computed(block, worker):
            if faulty.number in self._crew.workers:
                self._listener.retired(faulty.seat.host, message)
                self._dismiss(faulty)

    def _full_seconds(self, block: Block, result: Computed) -> float:
        """The block's seconds, scaled to full-length episodes where trials are slow.

        One that ended at once says little of the next.
        """
        workload = self._workload(block.points[0])
        if not workload.untimed_seconds or workload.most_steps == 1 or "steps" not in result.arrays:
            return result.seconds
        most = block.count * sum(self._workload(point).most_steps for point in block.points)
        return result.seconds * most / max(int(result.arrays["steps"].sum()), 1)

    def _failed(self, worker: Worker, block: Block, outcome: Failure | Lost) -> None:
        worker.loaded = None
        if block in self._flights:
            self._blame.record(block, worker, outcome)
            if self._leave(block, worker):
                self._blame.retry(block)
                for point in self._plan.abandoned.intersection(block.points):
                    self._blame.drop(point)
        if isinstance(outcome, Lost):
            self._dismiss(worker)

    def _leave(self, block: Block, worker: Worker) -> bool:
        """Takes the worker off the block. Returns whether that leaves the block unfinished, and with no worker."""
        if (holders := self._flights.get(block)) is None:
            return False
        holders.remove(worker)
        if not holders:
            del self._flights[block]
        return not holders

    def _dismiss(self, worker: Worker) -> None:
        self._crew.dismiss(worker)
        while worker.jobs:
            if self._leave(block := worker.jobs.pop().block, worker):
                # Behind a block that did not end, it has not been tried, so what is known of it still holds.
                if block in self._blame.cases and not (worker.overdue and not worker.jobs):
                    self._blame.retry(block)
                else:
                    self._blame.close(block)
                    self._plan.give_back(block)

    def _give_up(self, block: Block, message: str) -> None:
        (point,) = block.points
        if point not in self._plan.abandoned:
            self._plan.abandon(point)
            self._listener.failed(point, block, message)
        self._blame.drop(point)

    def _limits(self, job: Job) -> Limits:
        if job.loading:
            return self._patience.for_compile(self._workload(job.block.points[0]))
        block = job.block
        expected = self._plan.expected_seconds(block) or 0.0
        return self._patience.for_trials(self._workload(block.points[0]), block.size, expected)

    def _watch(self, worker: Worker) -> None:
        job, taken = worker.jobs[0], self._crew.now - worker.since
        block, limits = job.block, self._limits(job)
        if not worker.overdue and taken <= limits.name:
            return
        if block not in self._flights or self._plan.abandoned.issuperset(block.points):
            self._dismiss(worker)  # no one waits for what it is stuck on
            return
        doing = "is still compiling" if job.loading else "has returned no trial"
        if not worker.overdue:
            worker.overdue = True
            self._plan.set_aside(block)
            if (culprit := block.program if job.loading else block.points) not in self._named:
                self._named.add(culprit)
                self._listener.overdue(block, f"{doing} after {taken:.0f} s, of at most {limits.give_up:,.0f} s")
        if taken > limits.give_up:
            cause = "did not compile" if job.loading else "did not return"
            self._interrupt(worker, f"{cause} in {taken:,.0f} s. Look for an endless loop, or raise --timeout")
        elif taken > limits.make_way and block.size > 1 and not job.loading:
            self._interrupt(worker, None)  # it was meant to be short, and smaller blocks will find the cause
        elif taken > limits.make_way and (len(worker.jobs) > 1 or self._plan.has_others(block, job.loading)):
            at_work = [each for each in self._crew.workers.values() if each.jobs or not each.doubts]
            if 2 * sum(each.overdue for each in at_work) > len(at_work):
                self._patience.double()
                self._interrupt(worker, None)

    def _interrupt(self, worker: Worker, message: str | None) -> None:
        """Ends a worker that is stuck. With a message, its time is up, and its point may be given up."""
        job, crew = worker.jobs[0], self._crew.workers.values()
        block, worker.overdue = job.block, True
        stuck = [each for each in crew if each.overdue and each.jobs[0].block.points == block.points]
        # The worker may be at fault, unless it is the only one or the point has held up another.
        if len(block.points) == 1 and (job.loading or block.count == 1):
            if message and (len(crew) == 1 or len(stuck) > 1 or block.points[0] in self._interrupted):
                self._give_up(block, message)
            self._interrupted.add(block.points[0])
        self._plan.set_aside(block)
        for each in stuck:
            if each.jobs[0].block is block:
                self._dismiss(each)
