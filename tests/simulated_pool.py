"""A cluster on a simulated clock, for the real plan, crew and dispatcher to run on."""

import heapq
import itertools
import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Group
from mppilab.study.kinds.base import Workload
from mppilab.workers.schedule.crew import Crew
from mppilab.workers.schedule.dispatch import Dispatcher
from mppilab.workers.schedule.plan import Plan
from mppilab.workers.schedule.pool import Computed, Failure, Joined, Loaded, Lost, Supply

FOREVER = math.inf
ROUND_TRIP = 0.002


@dataclass
class Process:
    seat: int | None = None
    points: tuple = ()
    programs: set = field(default_factory=set)
    requests: deque = field(default_factory=deque)


@dataclass
class World:
    """Both the pool and the listener. Points 0 to 2 share a group, as do 3 to 5, and groups alternate two programs.

    `fate(seat, points, trials)` may give a block's outcome, or extra seconds. `arrival(seat)` may give a Failure.
    """

    seats: object = 4  # or a function of the time
    fate: object = lambda seat, points, trials: None
    arrival: object = lambda seat: None
    trial_seconds: object = lambda point: 0.001
    compile_seconds: object = lambda program: 0.0
    start_seconds: object = lambda seat: 0.0
    seats_a_host: int = 1
    elastic: bool = False
    on_gpus: bool = False
    on_tick: object = lambda world: None
    workload: Workload = field(default_factory=lambda: Workload(10, 10))
    share: object = lambda trial: 1  # of its most steps, and so of its seconds, that a trial takes
    fewest: int = 1  # trials that fill a device
    trial_bytes: int = 50

    def __post_init__(self):
        self.now, self.events, self.order = 0.0, [], itertools.count()
        self.processes, self.awaited, self.taken, self.hired = {}, deque(), {}, 0
        self.trials, self.finished_at, self.blocks = defaultdict(list), {}, Counter()
        self.failures, self.named, self.retirements, self.said, self.activities = [], [], [], [], []
        self.most_workers = 0

    def supply(self):
        return Supply(self.seats(self.now) if callable(self.seats) else self.seats, elastic=self.elastic)

    def hire(self):
        self.hired += 1
        self.processes[self.hired] = Process()
        self.awaited.append(self.hired)
        return self.hired

    def dismiss(self, worker):
        if process := self.processes.pop(worker, None):
            self.awaited.remove(worker) if process.seat is None else self.taken.pop(process.seat)

    def kill(self, seat):
        if worker := self.taken.get(seat):
            self._reply_in(0, worker, Lost("died"))

    def load(self, worker, points):
        self._ask(worker, points)

    def run(self, worker, first, count):
        self._ask(worker, range(first, first + count))

    def _ask(self, worker, request):
        self.processes[worker].requests.append(request)
        if len(self.processes[worker].requests) == 1:
            self._begin(worker, self.now + ROUND_TRIP)

    def _begin(self, worker, when):
        process = self.processes[worker]
        if isinstance(request := process.requests[0], list):
            process.points, program = tuple(request), request[0] // 3 % 2
            seconds, reply = 0 if program in process.programs else self.compile_seconds(program), Loaded()
            process.programs.add(program)
        else:
            self.blocks[process.seat] += 1
            seconds, arrays = len(request) * sum(map(self.trial_seconds, process.points)), {}
            seconds = max(seconds, self.fewest // 8 * self.trial_seconds(process.points[0]))  # empty lanes take as long
            if self.workload.untimed_seconds:
                shares = np.tile([*map(self.share, request)], (len(process.points), 1))
                seconds, arrays = seconds * shares.mean(), {"steps": shares * self.workload.most_steps}
            reply, fate = Computed(arrays, seconds, self.fewest, {}), self.fate(process.seat, process.points, request)
            seconds, reply = (0, fate) if isinstance(fate, Failure | Lost) else (seconds + (fate or 0), reply)
        self._reply_in(when - self.now + seconds, worker, reply)

    def _reply_in(self, seconds, worker, reply):
        heapq.heappush(self.events, (self.now + seconds, next(self.order), worker, reply))

    def replies(self, timeout):
        if self.awaited and len(self.taken) < (slots := self.supply().slots):
            for seat in [each for each in range(slots) if each not in self.taken][: len(self.awaited)]:
                self.taken[seat] = worker = self.awaited.popleft()
                self.processes[worker].seat = seat
                joined = Joined(f"host{seat // self.seats_a_host}", str(seat))
                self._reply_in(self.start_seconds(seat), worker, self.arrival(seat) or joined)
        # The driver takes a while to come round, the longer the more workers it has.
        soonest = self.now + ROUND_TRIP + 1e-4 * len(self.taken)
        self.now = max(min(self.now + 5 * timeout, self.events[0][0] if self.events else FOREVER), soonest)
        replies = []
        while self.events and self.events[0][0] <= self.now:
            when, _, worker, reply = heapq.heappop(self.events)
            if process := self.processes.get(worker):
                replies.append((worker, reply))
                if isinstance(reply, Lost):
                    self.dismiss(worker)
                elif process.requests:
                    process.requests.popleft()
                    if process.requests:
                        self._begin(worker, when)
        return replies

    def computed(self, block, result):
        for point in block.points:
            self.trials[point].append((block.first, block.stop))
            self.finished_at[point] = self.now

    def failed(self, point, block, message):
        self.failures.append((point, message))

    def overdue(self, block, message):
        self.named.append((block.points, self.now))

    def retired(self, host, message):
        self.retirements.append(host)

    def tick(self, activity):
        assert self.now < 20_000, "the run does not end"
        self.most_workers = max(self.most_workers, activity.workers)
        if [activity[:2]] != self.activities[-1:]:
            self.activities.append(activity[:2])
        self.on_tick(self)

    def crew(self, **options):
        return Crew(self, self.said.append, clock=lambda: self.now, **options)

    def compute(self, missing, timeout=None, crew=None, **options):
        numbers = range(max(missing) + 1)
        shared = (tuple(each for each in missing if each // 3 == group) for group in numbers)
        groups = [Group(group % 2, points) for group, points in enumerate(shared) if points]
        plan, crew = Plan(groups, missing, self.trial_bytes), crew or self.crew(**options)
        Dispatcher(
            plan, numbers, lambda _: self.workload, crew, self, timeout
        ).run()  # a point's settings are its number
        return self

    def has_each_once(self, missing):
        return all(
            ranges.merged(self.trials[point]) == spans and ranges.count(self.trials[point]) == ranges.count(spans)
            for point, spans in missing.items()
        )


def whole(points, trials):
    return {point: [(0, trials)] for point in points}
