"""Whole compiled trials, against the NumPy reference and against each other."""

import functools
import re

import jax
import numpy as np
import pytest
import reference
from helpers import simulate

from mppilab.control import Grid
from mppilab.control.protocols.routes import lawnmower_order
from mppilab.control.stream import normals, stream_key
from mppilab.control.stream_core import Purpose, seed_words
from mppilab.study.description import OUTCOMES
from mppilab.study.kinds.closed_loop.programs.compute import LoopRunner, burn_in, compute, program_for
from mppilab.study.spec.load import load_study
from mppilab.study.trials.groups import sharing_groups

CONTROLLERS = {"controller.covariance": ["adaptive", "fixed", "oracle"]}
LEARNING = {"protocol": "learning", "learning": {"episodes": 4}, "environment": {"max_steps": 10}, "sweep": CONTROLLERS}
MOWING = {"protocol": "calibration", "route": {"dwell": 2, "passes": 1}, "record": {"every": 30}}
PATROL = {"protocol": "calibration", "route": "patrol", "record": {"every": 2**31 - 1}}
SMALL_DEVICE = 1 << 21


@functools.partial(jax.jit, static_argnums=(2, 3))
def stream(purpose, step, rows, columns):
    return normals(stream_key(seed_words(0), 1, purpose), step, rows, columns)


def gusts(step):
    return np.asarray(stream(int(Purpose.DISTURBANCE), step, 2, 1), float)[:, 0]


@pytest.mark.parametrize("vehicle", ["uav", "ugv"])
def test_an_episode_follows_the_reference_on_the_same_noise(vehicle):
    # A few steps keep the closed loop from amplifying float32's rounding.
    results = simulate({"environment": {"base": vehicle, "max_steps": 3}, "sweep": CONTROLLERS}, 2)

    def sampling(step):
        return np.asarray(stream(int(Purpose.SAMPLING), step, 30, 128), float).reshape(15, 2, 128).swapaxes(1, 2)

    for row, source in enumerate(CONTROLLERS["controller.covariance"]):
        expected = reference.episode(reference.VEHICLES[vehicle], source, sampling, gusts, steps=3)
        assert OUTCOMES[results["outcome"][row, 1]] == expected.pop("outcome")
        for name, value in expected.items():
            np.testing.assert_allclose(results[name][row, 1], value, rtol=0.02, atol=1e-3, err_msg=name)


def test_outcomes_agree_with_where_episodes_end():
    results = simulate({"sweep": CONTROLLERS}, 120)
    known = reference.off_the_edge(reference.Uav, results["state"])
    results = {name: values[known] for name, values in results.items()}
    assert known.sum() >= 300 and {0, 1} <= set(results["outcome"])
    collided, arrived = (
        reference.Uav.collides(results["state"]),
        np.hypot(*(results["state"][..., :2] - 3.5).T).T < 0.5,
    )
    np.testing.assert_array_equal(results["outcome"], np.select([collided, arrived], [1, 0], 2))
    np.testing.assert_array_equal(results["terminal_cost"], np.select([collided, arrived], [100, -100], 0))
    np.testing.assert_array_equal(results["min_clearance"] < 0, collided)
    assert np.all((results["steps"] == 500) == (results["outcome"] == 2))


def test_a_collision_wins_a_tie_and_saturation_is_measured():
    near = {"start": [-2.5, -1.2, 3, 0], "goal": [-1.5, -1.2], "goal_radius": 0.9, "control_limits": [1e-4, 100]}
    results = simulate({"environment": near, "controller": {"temperature": 1e-3}}, 5)
    assert {OUTCOMES[code] for code in results["outcome"][0]} == {"collision"}
    np.testing.assert_array_equal(results["saturation"], 0.5)


def test_a_trial_that_overflows_is_stored_as_diverged():
    results = simulate({"environment": {"q_p": 1e36}}, 3)
    assert {OUTCOMES[code] for code in results["outcome"][0]} == {"diverged"}
    np.testing.assert_array_equal(results["terminal_cost"], 100)
    np.testing.assert_array_equal(results["nonfinite_rollouts"], 128)


def test_a_trials_bits_do_not_depend_on_its_company():
    study = load_study({"sweep": {"controller.temperature": [0.5, 1, 2, 3, 4], **CONTROLLERS}})
    points = [point.settings for point in study.points]
    together, alone = compute(points, {}, 0, 12), compute([points[3]], {}, 7, 3)
    for name, values in alone.items():
        np.testing.assert_array_equal(values[0], together[name][3, 7:10])


def test_sweeping_numbers_compiles_one_program_and_shapes_mix():
    numbers = {
        "controller.temperature": [1, 2],
        "estimator.kernel": ["metropolis", "uniform"],
        "environment.goal": [[3, 3], [4, 4]],
        "environment.max_steps": [5, 9],
        "plant.actuator_lag": [0, 0.1],
        "seed": [0, 2**40],
        **CONTROLLERS,
    }
    shapes = {"controller.rollouts": [8, 16], "environment": ["uav", "ugv"]}
    for sweep, programs in ((numbers, 1), (numbers | shapes, 4)):
        study = load_study({"sweep": sweep})
        groups = sharing_groups(enumerate(point.settings for point in study.points), {})
        assert len({group.program for group in groups}) == programs
        assert sorted(number for group in groups for number in group.points) == list(range(len(study.points)))
        assert {len({study.points[number].settings.data["seed"] for number in group.points}) for group in groups} == {1}


def test_calibration_follows_the_reference_on_the_same_noise():
    results, true = simulate(MOWING, 2), reference.true_field(reference.Uav)
    field, errors = np.tile(4.0 * np.eye(2), (10, 10, 1, 1)), []
    for k in range(201):
        errors.append(np.linalg.norm(field - true, axis=(2, 3)))
        row, along = divmod(k // 2 % 100, 10)
        if k < 200:
            cell = (9 - along if row % 2 else along), row
            field = reference.estimator_step(field, cell, np.sqrt(true[cell][0, 0]) * gusts(k), 30000 / (k + 30121))
    recorded = np.array(errors)[[*range(0, 200, 30), 200]]
    np.testing.assert_allclose(results["estimator_error"][0, 1], recorded.mean(axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(results["max_error"][0, 1], recorded.max(axis=(1, 2)), rtol=1e-4)
    assert results["visited_error"][0, 1, -1] == pytest.approx(recorded[-1][cell], rel=1e-3)
    np.testing.assert_allclose(results["estimate"][0, 1], field, atol=1e-4)
    np.testing.assert_array_equal(results["visits"], 2)


def test_the_lawnmower_steps_between_neighbours_in_any_dimension():
    order = lawnmower_order(Grid((0, 1, 2), ((0, 1),) * 3, (3, 4, 2)))
    assert sorted(order) == list(range(24))
    assert np.all(np.abs(np.diff(np.unravel_index(order, (3, 4, 2)), axis=1)).sum(axis=0) == 1)


@pytest.mark.slow
@pytest.mark.parametrize("vehicle", ["uav", "ugv"])
def test_a_patrol_covers_the_arena_and_a_burn_in_finds_its_visits(vehicle):
    settings = load_study({**PATROL, "environment": vehicle, "estimator": "running_mean"}).points[0].settings
    visits = compute([settings], {}, 0, 20)["visits"][0]
    settings = settings.with_values({"estimator.visits": "burn_in"})
    assert np.all(visits.sum(axis=(1, 2)) == 8600)
    assert np.mean(visits > 0) > 0.97
    np.testing.assert_allclose(burn_in(settings, {}), visits.mean(axis=0).ravel() / 8600, atol=0.003)


def test_learning_carries_the_estimate_and_scores_each_episode():
    results = simulate(LEARNING, 3)
    adaptive, fixed, oracle = results["estimator_error"]
    assert np.all(np.diff(adaptive, axis=1) < 0)
    np.testing.assert_allclose(fixed, 0.299, atol=5e-4)
    np.testing.assert_array_equal(oracle, 0)
    penalty = 5 * 2.26 * np.sqrt(2) * (0.0625 - 0.01)  # ten steps do not leave the calm quadrant
    np.testing.assert_allclose(results["reward"][1], -results["tracking_error"][1] - penalty, rtol=1e-5)
    np.testing.assert_allclose(results["tracking_error"], 7.5 * np.sqrt(2), rtol=0.1)
    assert len(np.unique(results["path_length"][1])) == 12  # each episode meets new noise
    np.testing.assert_array_equal(results["visits"].sum(axis=(2, 3)), 40)


@pytest.mark.parametrize(
    "spec",
    [
        {
            "controller": {"temperature": 300},
            "environment": {"start": [-4, -4, -1, 0], "start_spread": 0.8, "max_steps": 20},
            "sweep": CONTROLLERS,
        },
        {**LEARNING, "controller": {"temperature": 300}},
        MOWING,
    ],
    ids=["episode", "learning", "calibration"],
)
@pytest.mark.slow
def test_the_gpu_layout_agrees_with_the_cpu_layout(spec):
    narrow, wide = simulate(spec, 21), simulate(spec, 21, SMALL_DEVICE)
    assert narrow.keys() == wide.keys()
    assert spec is MOWING or "reward" in narrow or len(np.unique(narrow["steps"])) > 3  # lanes end at different times
    for name in narrow:
        np.testing.assert_allclose(wide[name], narrow[name], rtol=2e-3, atol=2e-3, err_msg=name)
    study = load_study(spec)
    assert program_for([study.points[0].settings], {}, SMALL_DEVICE)[0].sizes.width > 1
    alone = compute([study.points[-1].settings], {}, 17, 2, SMALL_DEVICE)
    np.testing.assert_array_equal(alone["final_error"][0], wide["final_error"][-1, 17:19])
    np.testing.assert_array_equal(alone["state"][0], wide["state"][-1, 17:19])


@pytest.mark.parametrize("spec", [{"environment": "drone", "controller": "cem"}, LEARNING, MOWING, PATROL], ids=str)
@pytest.mark.slow
def test_every_protocol_lowers_for_cuda_without_host_callbacks(spec):
    program, operands = program_for([load_study(spec).points[0].settings], {}, 16 << 30)
    function = program.function(sizes := program.first_sizes())
    module = jax.export.export(function, platforms=["cuda"])(*program.arguments(operands, 0, 1)).mlir_module()
    assert sizes.width == 4096
    assert "stablehlo.while" in module
    assert not re.search(r"stablehlo\.(custom_call|outfeed|send)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def test_the_gpu_batch_fits_the_device():
    settings = load_study({"controller": {"rollouts": 8192, "horizon": 50}}).points[0].settings
    small, large = (program_for([settings], {}, size)[0].first_sizes().width for size in (1 << 30, 16 << 30))
    assert large == 16 * small
    assert 1 << 25 < small * 8192 * 50 * 2 * 4 <= 1 << 27  # a step's samples, of which it holds several copies


@pytest.mark.slow
def test_the_gpu_layout_copies_little_more_than_a_runs_results_and_records_its_lanes(monkeypatch):
    copied, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda arrays: copied.extend(jax.tree.leaves(arrays)) or get(arrays))
    runner = LoopRunner([load_study(MOWING).points[0].settings], {}, SMALL_DEVICE)
    assert 1 < int(runner.platform["lanes"]) <= runner.fewest
    for count in (1, 19, runner.fewest + 3):
        copied.clear()
        results = sum(each.nbytes for each in runner.run(0, count).values())
        assert results <= sum(each.nbytes for each in copied) < 1.125 * results
