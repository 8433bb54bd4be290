"""The scheduler against a simulated pool, on a simulated clock."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mppilab.study import InputError, MppilabError, MppilabWarning, ranges
from mppilab.study.description import Group
from mppilab.workers.cluster.devices import Device, check_supply, choose_device
from mppilab.workers.cluster.task import Computed, Failure
from mppilab.workers.schedule.dispatch import Dispatcher, Lost
from mppilab.workers.schedule.plan import Plan

SECONDS_A_TRIAL = 0.001


class World:
    """Both the pool and the listener. `fate(block, count)` may give an outcome, or a delay in seconds."""

    def __init__(self, slots=lambda now: 4, fate=lambda block, count: None):
        self.now, self._slots, self.fate = 0.0, slots, fate
        self.started, self.queue, self.running = [], [], {}
        self.trials, self.failures, self.most_in_flight = Counter(), [], 0

    def slots(self):
        return self._slots(self.now)

    def start(self, block):
        self.started.append(block)
        self.queue.append(len(self.started) - 1)
        return len(self.started) - 1

    def finished(self, handles, timeout):
        self.most_in_flight = max(self.most_in_flight, len(handles))
        while self.queue and len(self.running) < self.slots():
            block = self.started[handle := self.queue.pop(0)]
            fate, seconds = self.fate(block, handle), block.size * SECONDS_A_TRIAL
            outcome = fate if isinstance(fate, Lost | Failure) else Computed({}, seconds, 1, {})
            self.running[handle] = self.now + seconds + (fate if isinstance(fate, int) else 0), outcome
        self.now = min([self.now + timeout, *(end for end, _ in self.running.values())])
        return [
            (handle, self.running.pop(handle)[1]) for handle, (end, _) in list(self.running.items()) if end <= self.now
        ]

    def computed(self, block, result):
        self.trials.update((point, block.first + i) for point in block.points for i in range(block.count))

    def failed(self, point, block, message):
        self.failures.append((point, message))

    def tick(self, slots):
        pass

    def run(self, missing, **options):
        groups = [Group(first % 2, tuple(list(missing)[first : first + 3])) for first in range(0, len(missing), 3)]
        Dispatcher(Plan(groups, missing, 50), self, self, clock=lambda: self.now, **options).run()
        return self


def each_once(missing):
    return Counter((point, trial) for point, spans in missing.items() for span in spans for trial in range(*span))


spans = st.lists(st.tuples(st.integers(0, 300), st.integers(1, 90)), max_size=4).map(
    lambda pairs: ranges.merged((start, start + size) for start, size in pairs)
)


@given(st.lists(spans, min_size=1, max_size=8), st.integers(1, 5))
def test_every_missing_trial_is_computed_exactly_once_despite_losses(missing, slots):
    missing = dict(enumerate(missing))
    world = World(
        lambda now: slots, lambda block, count: Lost("died") if count % 7 == 3 and not block.attempts else None
    )
    assert world.run(missing).trials == each_once(missing)
    assert world.most_in_flight <= 2 * slots


def test_one_point_is_shared_among_the_workers_and_they_finish_together():
    assert World().run({0: [(0, 40_000)]}).now < 40 / 4 * 1.05


def test_workers_that_join_get_work_and_a_cap_is_kept():
    growing = World(lambda now: 0 if now < 100 else 1 if now < 102 else 20)
    assert growing.run({0: [(0, 40_000)]}).now < 106
    assert World(lambda now: 20).run({0: [(0, 9000)]}, most_workers=3).most_in_flight == 3


def test_a_cluster_without_workers_gets_its_demand_and_its_time_and_no_more():
    world = World(lambda now: 0)
    with pytest.raises(MppilabError, match="no worker for 60 s"):
        world.run({0: [(0, 100)]}, wait=60)
    assert world.queue
    assert 60 < world.now < 61


def test_a_slow_worker_does_not_hold_up_the_end():
    missing = {0: [(0, 10_000)]}
    world = World(fate=lambda block, count: 3600 if count == 12 else None).run(missing)
    assert world.now < 10
    assert world.trials == each_once(missing)


@pytest.mark.parametrize("outcome", [Failure("broken"), Lost("broken")])
def test_a_point_that_always_fails_takes_no_other_with_it(outcome):
    missing = {point: [(0, 5000)] for point in range(3)}
    world = World(fate=lambda block, count: outcome if 1 in block.points else None).run(missing)
    assert world.failures == [(1, "broken")]
    assert world.trials == each_once({0: missing[0], 2: missing[2]})
    assert sum(1 in block.points for block in world.started) < 80


def test_a_fatal_failure_stops_the_run():
    with pytest.raises(MppilabError, match="no GPU"):
        World(fate=lambda block, count: Failure("no GPU", fatal=True)).run({0: [(0, 10)]})


def test_the_device_follows_what_the_cluster_has_or_can_get():
    head, gpus = {"CPU": 2}, {"CPU": 2, "GPU": 2}
    assert [choose_device("auto", 1, *supply, False).kind for supply in ((head, {}), (gpus, {}), (head, gpus))] == [
        "cpu",
        "gpu",
        "gpu",
    ]
    with pytest.warns(MppilabWarning, match="no CUDA plugin"):
        assert choose_device("auto", 1, gpus, {}, True).kind == "cpu"
    assert Device("gpu", 0.3).slots(gpus) == 6
    check_supply(Device("gpu"), head, gpus, False)
    with pytest.raises(InputError, match="no GPU, and no autoscaler"):
        check_supply(Device("gpu"), head, head, False)
