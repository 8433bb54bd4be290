"""Sharing out the work, and asking for workers, on a simulated clock."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulated_pool import FOREVER, World, whole

from mppilab.study import InputError, MppilabError, MppilabWarning, ranges
from mppilab.study.description import Point, Study
from mppilab.study.kinds.episode import Episode
from mppilab.study.machine.devices import Device
from mppilab.study.spec.load import load_study
from mppilab.workers.cluster.devices import choose_device, suited_to
from mppilab.workers.options import Options
from mppilab.workers.progress import Display
from mppilab.workers.schedule.dispatch import Activity
from mppilab.workers.schedule.pool import Failure, Lost, Supply

spans = st.lists(st.tuples(st.integers(0, 300), st.integers(1, 90)), max_size=4).map(
    lambda pairs: ranges.merged((start, start + size) for start, size in pairs)
)


@given(st.lists(spans, min_size=1, max_size=8), st.integers(1, 5), st.integers(0, 999))
def test_every_missing_trial_is_computed_exactly_once_despite_losses_and_stalls(missing, seats, seed):
    missing, draws = dict(enumerate(missing)), random.Random(seed)
    world = World(seats, lambda *_: draws.choices([None, Lost("died"), 50], [20, 2, 1])[0]).compute(missing)
    assert world.has_each_once(missing)
    assert not world.failures


def test_one_point_is_shared_among_the_workers_and_they_finish_together():
    assert World().compute(whole([0], 40_000)).now < 40 / 4 * 1.05


def test_workers_that_join_get_work_and_a_cap_is_kept():
    growing = World(lambda now: 0 if now < 100 else 1 if now < 102 else 20)
    assert growing.compute(whole([0], 40_000)).now < 106
    assert World(20).compute(whole([0], 9000), most=3).hired == 3


def test_a_cluster_without_workers_gets_its_demand_and_its_time_and_no_more():
    world = World(0)
    with pytest.raises(MppilabError, match="no worker for 60 s"):
        world.compute(whole([0], 100), wait=60)
    assert world.awaited
    assert 60 < world.now < 61


def test_a_run_queues_behind_another_job():
    world = World(start_seconds=lambda seat: 2000)
    world.supply = lambda: Supply(4, shared=True)
    assert world.compute(whole([0], 100), wait=60).has_each_once(whole([0], 100))


def test_an_autoscaler_is_asked_for_what_the_work_can_use_and_released_as_it_runs_out():
    asked = {}
    world = World(lambda now: 8 * (now > 200), elastic=True, on_gpus=True, trial_seconds=lambda point: 3e-4)
    world.on_tick = lambda world: asked.setdefault(int(world.now), len(world.processes))
    world.compute(whole(range(6), 1_000_000))
    assert asked[0] >= 8
    assert asked[max(asked)] == 8
    assert not world.awaited

    small = World(lambda now: 8 * (now > 200), elastic=True, on_gpus=True)
    small.on_tick = lambda world: world.now > 200 or asked.update(small=world.hired)
    small.compute(whole(range(6), 1000))
    assert asked["small"] == 1


def test_idle_workers_are_released_while_one_long_trial_ends():
    left = []
    world = World(8, trial_seconds=lambda point: 100 if point == 3 else 0.001)
    world.on_tick = lambda world: left.append(len(world.processes))
    world.compute({0: [(0, 50_000)], 3: [(0, 1)]})
    assert (max(left), left[-1]) == (8, 3)  # the trial's worker, its twin and a spare


def test_a_slow_worker_does_not_hold_up_the_end():
    missing, count = whole([0], 10_000), itertools.count()
    world = World(fate=lambda *_: 3600 * (next(count) == 12)).compute(missing)
    assert world.now < 10
    assert world.has_each_once(missing)


def test_workers_compile_different_programs_and_none_waits_for_anothers_compile():
    world = World(2, compile_seconds=lambda program: 10 + program).compute(whole(range(6), 500))
    assert world.now < 14


def test_slow_trials_come_back_one_at_a_time():
    sizes = []
    world = World(2, lambda seat, points, trials: sizes.append(len(points) * len(trials)), trial_seconds=lambda _: 9)
    assert world.compute(whole(range(3), 4)).now < 6 * 9 + 1
    assert sizes == [1] * 12


def humanoid(engine):
    (point,) = load_study({"environment.max_steps": 200, "controller": {"rollouts": 128, "horizon": 20}}).points
    return point.settings.with_values({"system.engine": {"name": engine, "substeps": 5, "degrees_of_freedom": 27}})


@pytest.mark.parametrize(("engine", "seconds", "compiling"), [("mujoco", 200, 8), ("mjx", 1000, 150)])
def test_an_engines_long_trials_go_one_at_a_time_and_none_is_called_late(engine, seconds, compiling):
    """The first trial falls at once, which must not make the next blocks large."""
    sizes, missing = [], whole(range(4), 4)
    world = World(
        3,
        lambda seat, points, trials: sizes.append(len(points) * len(trials)),
        trial_seconds=lambda point: seconds,
        compile_seconds=lambda program: compiling,
        workload=Episode().workload(humanoid(engine)),
        share=lambda trial: 1 if trial else 0.005,
    ).compute(missing)
    assert world.has_each_once(missing)
    assert (world.named, world.hired, sizes) == ([], 3, [1] * 16)


def test_an_engines_trial_that_never_returns_is_still_named_and_given_up():
    world = World(1, lambda *_: FOREVER, workload=Episode().workload(humanoid("mujoco"))).compute(whole([0], 2))
    assert 600 < world.named[0][1] < 800
    assert "did not return" in world.failures[0][1]


def test_slow_trials_that_end_together_do_not_shorten_the_time_left(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("mppilab.workers.progress.time.monotonic", lambda: clock[0])
    display = Display("study", True)
    for clock[0], done in [(0, 0), (59, 1), (59.5, 2), (66, 2)]:
        display.update(done, 22, Activity(2, 0, ""))
    assert "2/22 trials, 121 trials/h, 0:09:55 left" in capsys.readouterr().err
    clock[0] = 229.75  # but a stall lengthens it
    display.update(2, 22, Activity(2, 0, ""))
    assert "36 trials/h" in capsys.readouterr().err


def test_the_device_follows_the_engine():
    def study(*engines):
        points = [Point((i,), humanoid(engine), 1) for i, engine in enumerate(engines)]
        return Study("", "episode", (), tuple(points), ())

    assert suited_to(study("mjx"), Options()).device == "auto"
    assert suited_to(study("mjx", "mujoco"), Options()).device == "cpu"
    with pytest.raises(InputError, match=r"environment\.engine: mjx"):
        suited_to(study("mujoco"), Options(device="gpu"))


def test_one_crew_runs_several_plans_on_the_same_workers():
    world = World()
    crew = world.crew()
    world.compute(whole(range(3), 2000), crew=crew).compute(whole(range(3, 9), 2000), crew=crew)
    assert world.has_each_once(whole(range(9), 2000))
    assert world.hired == 4


def test_a_log_says_once_how_many_programs_are_compiling(capsys, monkeypatch):
    world = World(1, compile_seconds=lambda program: 5).compute(whole(range(6), 1000))
    assert world.activities == [(0, 0), (1, 1), (1, 0), (1, 1), (1, 0)]

    monkeypatch.setattr("mppilab.workers.progress._LINE_SECONDS", 0)
    monkeypatch.setattr("mppilab.workers.progress._LOADING_SECONDS", 0)
    display = Display("study", True)
    display.programs = 3
    for done, workers, compiling in [(0, 0, 0), (0, 2, 2), (0, 2, 2), (0, 2, 0), (5, 2, 1), (5, 2, 2)]:
        display.update(done, 10, Activity(workers, compiling, "a GPU"))
    assert capsys.readouterr().err.splitlines() == [
        "study: 0/10 trials, waiting for a GPU, 0 workers",
        "study: compiling 3 programs",
        "study: 0/10 trials, running, 2 workers",
        "study: 5/10 trials, running, 2 workers",
    ]


@pytest.mark.slow
def test_a_thousand_workers_stay_busy_though_some_are_lost_and_some_faulty():
    """For an hour. Half of the faulty ones fail from the start, and the others turn bad on the way."""
    seats, trial_seconds, draws = 1000, 0.01, random.Random(0)
    turns_bad = {seat: draws.uniform(0, 3000) * (seat % 200 == 0) for seat in range(0, seats, 100)}
    losses = sorted((draws.uniform(0, 3600), draws.randrange(seats)) for _ in range(50))

    def lose_nodes(world):
        while losses and losses[0][0] < world.now:
            world.kill(losses.pop(0)[1])

    world = World(
        seats,
        lambda seat, *_: Failure("ECC error") if world.now >= turns_bad.get(seat, 1e9) else None,
        trial_seconds=lambda point: trial_seconds,
        compile_seconds=lambda program: 30,
        start_seconds=lambda seat: 120 if world.now > 1 else draws.uniform(5, 20),
        seats_a_host=4,
        on_tick=lose_nodes,
    )
    missing = whole(range(60), 6_000_000)
    world.compute(missing)
    busy = 60 * 6_000_000 * trial_seconds / (seats * world.now)
    print(f"{busy:.1%} busy, {sum(world.blocks.values()) / world.now:.0f} blocks a second")
    assert not losses
    assert not world.failures
    assert world.has_each_once(missing)
    assert busy >= 0.9
    assert set(world.retirements) == {f"host{seat // 4}" for seat in turns_bad}


def test_the_device_follows_what_the_cluster_has_or_can_get():
    head, gpus, cluster = {"CPU": 2}, {"CPU": 2, "GPU": 2}, Options(address="auto")
    assert choose_device(cluster, head, lambda device: False).kind == "cpu"
    assert choose_device(cluster, gpus, lambda device: False).kind == "gpu"
    assert choose_device(Options(address="auto", wait=5), {}, lambda device: True).kind == "gpu"
    assert choose_device(cluster, {}, lambda device: device.kind == "cpu").kind == "cpu"
    assert Device("gpu", 0.3).slots(gpus) == 6
    with pytest.raises(InputError, match="no GPU, and no autoscaler"):
        choose_device(Options(device="gpu", address="auto"), head, lambda device: False)


def test_a_gpu_without_jaxs_plugin_is_passed_over(monkeypatch):
    monkeypatch.setattr("mppilab.workers.cluster.devices.has_cuda_plugin", lambda: False)
    with pytest.warns(MppilabWarning, match="no CUDA plugin"):
        assert choose_device(Options(), {"CPU": 2, "GPU": 2}, lambda device: False).kind == "cpu"


@pytest.mark.parametrize(("trial_bytes", "seconds"), [(50, 1e-5), (50, 1e-2), (100_000, 1e-4)])
def test_a_gpu_gets_whole_calls_whatever_the_size_of_the_results(trial_bytes, seconds):
    sizes, missing = [], whole(range(3), 100_000)
    world = World(1, lambda seat, points, trials: sizes.append(len(points) * len(trials)), on_gpus=True)
    world.fewest, world.trial_bytes, world.trial_seconds = 4096, trial_bytes, lambda point: seconds
    assert world.compute(missing).has_each_once(missing)
    assert sizes[:2] == [1, 2]  # the first trial of each point, which times the program
    assert {size % 4095 for size in sizes[2:-1]} == {0}
