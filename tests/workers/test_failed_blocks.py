"""Bad points, bad workers and blocks that never return, on a simulated clock."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulated_pool import FOREVER, World, whole

from mppilab.study import MppilabError
from mppilab.workers.schedule.pool import Failure, Lost

SIX = whole(range(6), 5000)
BROKEN = [Failure("broken"), Lost("broken")]


def without(missing, *points):
    return {point: spans for point, spans in missing.items() if point not in points}


@pytest.mark.parametrize("seats", [1, 2, 16])
@pytest.mark.parametrize("outcome", BROKEN)
@pytest.mark.parametrize("trial", [0, 3000])
def test_a_point_that_fails_takes_no_other_point_and_no_worker_with_it(outcome, seats, trial):
    world = World(seats, lambda seat, points, trials: outcome if 1 in points and trials.stop > trial else None)
    world.compute(SIX)
    assert world.failures == [(1, "broken")]
    assert world.has_each_once(without(SIX, 1))
    assert not world.retirements


@given(st.integers(2, 8), st.data(), st.sampled_from(BROKEN), st.sampled_from([1, 8]), st.sampled_from([0, 2]))
def test_bad_workers_among_good_ones_cost_no_point(seats, data, outcome, seats_a_host, turns_bad):
    bad = data.draw(st.sets(st.integers(0, seats - 1), min_size=1, max_size=min(seats - 1, 2)))
    world = World(
        seats,
        lambda seat, *_: outcome if seat in bad and world.now >= turns_bad else None,
        start_seconds=lambda seat: 0 if seat in bad else 3,  # the bad ones have the field to themselves at first
        compile_seconds=lambda program: 1,
        seats_a_host=seats_a_host,
    )
    assert world.compute(SIX).has_each_once(SIX)
    assert not world.failures


@pytest.mark.parametrize("outcome", BROKEN)
def test_a_seat_whose_every_process_fails_is_given_up(outcome):
    world = World(4, lambda seat, *_: outcome if seat == 2 else None).compute(whole(range(6), 100_000))
    assert world.blocks[2] <= 8
    assert world.hired <= 9
    assert world.now < 600 / 3 * 1.05


def test_a_passing_error_costs_nothing_even_on_the_only_worker():
    count = itertools.count()
    world = World(1, lambda *_: Failure("once") if next(count) == 5 else None).compute(SIX)
    assert world.has_each_once(SIX)
    assert world.hired == 1


def test_a_node_that_cannot_start_is_fatal_only_if_all_are_like_it():
    world = World(4, arrival=lambda seat: Failure("no GPU") if seat == 0 else None, start_seconds=lambda seat: 9 * seat)
    assert world.compute(SIX).has_each_once(SIX)
    assert [each.endswith("no GPU") for each in world.said] == [True]
    for outcome in (Failure("no GPU"), Lost("no GPU")):
        with pytest.raises(MppilabError, match=r"no worker could start: .*no GPU"):
            World(arrival=lambda seat, outcome=outcome: outcome).compute(SIX)


def test_workers_that_never_start_are_reported():
    with pytest.raises(MppilabError, match="no worker started in 300 s"):
        World(start_seconds=lambda seat: FOREVER).compute(SIX)


@pytest.mark.parametrize("seats", [1, 2, 8])
@pytest.mark.parametrize("stuck", [0, 4])
def test_an_endless_point_is_named_and_starves_no_other(seats, stuck):
    world = World(seats, lambda seat, points, trials: FOREVER if stuck in points else None).compute(SIX)
    assert [(point, "did not return" in message) for point, message in world.failures] == [(stuck, True)]
    assert world.has_each_once(without(SIX, stuck))
    assert stuck in world.named[0][0]
    assert max(world.finished_at.values()) < 100
    assert world.now < 400


@pytest.mark.parametrize("seats", [1, 3])
def test_one_endless_trial_is_found_among_thousands(seats):
    world = World(seats, lambda seat, points, trials: FOREVER if 1 in points and 3777 in trials else None).compute(SIX)
    assert [point for point, _ in world.failures] == [1]
    assert world.has_each_once(without(SIX, 1))


@pytest.mark.parametrize("seats", [1, 2])
def test_an_endless_compile_starves_no_other_program(seats):
    world = World(seats, compile_seconds=lambda program: 5 if program else FOREVER).compute(without(SIX, 1, 2))
    assert [(point, "did not compile" in message) for point, message in world.failures] == [(0, True)]
    assert max(world.finished_at[point] for point in (3, 4, 5)) < 100


@pytest.mark.parametrize("seats", [1, 4])
@pytest.mark.parametrize(
    ("compile_seconds", "trial_seconds"),
    [(900, lambda _: 0.01), (5, lambda _: 100), (5, lambda p: 30 if p == 1 else 0.001)],
)
def test_slow_work_is_never_given_up_and_little_of_it_is_repeated(seats, compile_seconds, trial_seconds):
    missing = whole(range(6), 10)
    world = World(seats, compile_seconds=lambda _: compile_seconds, trial_seconds=trial_seconds).compute(missing)
    assert world.has_each_once(missing)
    assert world.now < 1.6 * (2 * compile_seconds + 10 * sum(map(trial_seconds, missing)) / seats) + 120


def test_the_limit_can_be_set():
    assert World(1, trial_seconds=lambda _: 500).compute(whole([0], 2)).failures
    assert not World(1, trial_seconds=lambda _: 500).compute(whole([0], 2), timeout=600).failures
    assert World(1, trial_seconds=lambda _: 9).compute(whole([0], 2), timeout=5).now < 6


def test_a_worker_that_hangs_is_replaced_and_its_point_is_not_blamed():
    count = itertools.count()
    missing = whole(range(3), 200_000)
    world = World(2, lambda *_: FOREVER if next(count) == 0 else None).compute(missing)
    assert world.has_each_once(missing)
    assert world.hired == 3


def test_a_driver_that_stands_still_blames_no_one():
    def stall(world):
        if 2 < world.now < 3:
            world.now += 5000
            world.events[:] = [(when + 5000, *rest) for when, *rest in world.events]

    world = World(1, on_tick=stall).compute(SIX)
    assert world.now > 5000
    assert not world.named


@given(st.integers(1, 5), st.lists(st.sampled_from([0.001, 0.5, 25, 90]), min_size=6, max_size=6), st.integers(0, 5))
def test_any_mix_of_slow_and_endless_points_ends_with_only_the_endless_one_blamed(seats, seconds, stuck):
    missing = whole(range(6), 4)
    world = World(seats, trial_seconds=lambda point: FOREVER if point == stuck else seconds[point]).compute(missing)
    assert [point for point, _ in world.failures] == [stuck]
    assert world.has_each_once(without(missing, stuck))


NO_ROOM = Failure("RESOURCE_EXHAUSTED", short_of_memory=True)


@pytest.mark.parametrize("seats", [1, 4])
def test_gpus_that_are_short_of_memory_for_a_while_cost_no_point(seats):
    world = World(seats, lambda *_: NO_ROOM if 2 < world.now < 400 else None, compile_seconds=lambda program: 1)
    assert world.compute(SIX).has_each_once(SIX)
    assert not world.failures
    assert world.hired < 20 * seats
    assert len(world.said) == seats


def test_one_crowded_gpu_is_left_out_and_a_lasting_shortage_blames_no_point():
    long = whole(range(6), 400_000)
    world = World(2, lambda seat, *_: NO_ROOM if seat == 0 else None).compute(long)
    assert world.has_each_once(long)
    assert world.blocks[0] <= 4
    world = World(2, lambda *_: NO_ROOM)
    with pytest.raises(MppilabError, match=r"short of memory for \d+ s .* --gpu-fraction"):
        world.compute(SIX, wait=200)
    assert not world.failures
    assert 200 < world.now < 300
