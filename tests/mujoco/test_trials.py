"""Whole trials of MuJoCo systems, also on models that were written for something else."""

import importlib.util
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import IN_MUJOCO, simulate
from mujoco_models import PLANNER, SLED, SLED_TASK, plain_loop, protocol_of, sled_spec, stepped

from mppilab.study import check
from mppilab.study.description import OUTCOMES

STANDING = """
from pathlib import Path

from mppilab.control import mujoco_system


def build(model: Path):
    cost = lambda s, u: -s.body("torso")[2] - s.rotation("torso")[2, 2]
    return mujoco_system(model, cost, substeps=4, start_spread=0.02)
"""


def assert_is_a_plain_loop(episode, steps):
    plants = [state.plant for state in stepped(episode, steps)]
    engine = episode.system.engine
    model = mujoco.MjModel.from_xml_path(str(engine.model.path))
    expected = plain_loop(model, plants[0].x, [each.inner.control for each in plants[1:]], engine.substeps)
    np.testing.assert_array_equal([each.x for each in plants[1:]], expected.astype(np.float32))
    return np.array([each.inner.control - each.commands[0] for each in plants[1:]])


def test_a_hoppers_states_equal_a_plain_loop_to_the_bit_and_the_disturbance_is_on_its_controls():
    noise = {"std": [0.2, 0.1, 0], "mean": [0, 0, 0.25]}
    episode = protocol_of({"environment": {"base": "hopper", "noise": noise}, "controller": PLANNER})
    # A fall would end a step early.
    episode.plant = replace(episode.plant, system=replace(episode.plant.system, collides=lambda x: x[1] < -9))
    gusts = assert_is_a_plain_loop(episode, 200)
    np.testing.assert_allclose(gusts.std(axis=0), noise["std"], rtol=0.15, atol=1e-6)
    np.testing.assert_allclose(gusts.mean(axis=0), noise["mean"], atol=0.04)


def test_a_solver_of_one_iteration_keeps_its_warm_start(tmp_path):
    model = SLED.replace('timestep="0.01"', 'timestep="0.01" iterations="1" ls_iterations="2"')
    assert_is_a_plain_loop(protocol_of(sled_spec(tmp_path, model)), 40)


def test_dm_controls_free_humanoid_runs_unchanged_from_its_package(tmp_path):
    suite = Path(importlib.util.find_spec("dm_control").origin).with_name("suite")
    spec = sled_spec(tmp_path, task=STANDING, environment={"model": str(suite / "humanoid.xml")})
    episode = protocol_of(spec | {"controller": {"rollouts": 4, "horizon": 3}})
    assert (episode.system.state_size, episode.system.control_size, episode.system.quaternions) == (55, 21, [3])
    assert not episode.system.engine.model.path.is_relative_to(suite)
    assert_is_a_plain_loop(episode, 50)


@pytest.mark.parametrize("name", IN_MUJOCO)
def test_the_bundled_studies_are_valid(name):
    assert list(check(name)["planner"]) == ["predictive_sampling", "mppi", "dial"]


@pytest.mark.parametrize(
    ("name", "planner"),
    [
        ("hopper", {"fixed_std": 0.7, "horizon": 12, "knots": 6}),
        ("pusher", {"fixed_std": 0.2, "horizon": 12, "knots": 4}),
    ],
)
def test_the_bundled_tasks_can_be_solved(name, planner):
    controller = {"covariance": "fixed", "rollouts": 64, "control_cost": "none", **planner}
    results = simulate({"environment": name, "controller": controller}, 3)
    assert (results["outcome"] == OUTCOMES.index("goal")).sum() >= 2
    assert not results["_doubts"].any()


def test_weights_and_plants_share_a_program_and_an_unstable_plant_diverges(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    cases = {
        "usual": {},
        "back": {"environment.goal": -0.5, "environment.weight": 30},
        "broken": {"plant.gain_scale.pull": 0, "plant.mass_scale": {"uniform": [2, 2.001]}, "plant.substeps": 2},
        "unstable": {"plant.gain_scale.pull": 1e12},
        "pressed": {"environment.noise": {"std": [0, 0], "mean": [0, 5]}, "plant.gain_scale.pull": 0},
    }
    pressed = 'at_goal=lambda s, t: (abs(s.sensor("load") - 14.81) < 0.1) & (s.qpos[0] ** 2 < 1e-9) & (t > 1)'
    task = SLED_TASK.replace("max_steps=40", f"max_steps=40, {pressed}")
    spec = sled_spec(tmp_path, task=task, sweep={"case": cases})
    spec["sweep"]["case"]["usual"] = spec["sweep"]["case"]["back"] | {"environment.goal": 0.15}
    spec["controller"] = PLANNER | {"control_cost": "none", "fixed_std": [0.5, 0]}
    assert check(spec).attrs["programs"] == 1
    results = {name: dict(zip(cases, values, strict=True)) for name, values in simulate(spec, 2).items()}
    np.testing.assert_allclose(
        [results["place"][each] for each in ("usual", "back")], [[0.15] * 2, [-0.5] * 2], atol=0.1
    )
    np.testing.assert_allclose(results["place"]["broken"], 0, atol=1e-6)
    np.testing.assert_allclose(results["load"]["broken"], 2 * 9.81, rtol=0.1)
    assert [OUTCOMES[results["outcome"][each][0]] for each in cases] == ["timeout"] * 3 + ["diverged", "goal"]
    # Only under the control that really acted, gust included, does the floor bear that much.
    np.testing.assert_allclose(results["load"]["pressed"], 9.81 + 5, rtol=0.05)
    assert (list(tmp_path.glob("*.TXT")), capfd.readouterr()) == ([], ("", ""))


def test_a_patrol_estimates_the_disturbance_of_the_controls(tmp_path):
    spec = sled_spec(
        tmp_path,
        SLED.replace('<option timestep="0.01"/>', '<option timestep="0.01" gravity="0 0 0"/>').replace(
            '"0 0 0.1"', '"0 0 99"'
        ),
        protocol="calibration",
        environment={"noise": {"std": [0.1, 0.2]}, "grid": 2, "arena": [[-1, 1]], "control_limits": [0.3, 0.3]},
        estimator={"rule": "running_mean"},
        route={"kind": "patrol", "steps": 1200},
    )
    results = simulate(spec, 1)
    assert results["visits"].min() > 300
    np.testing.assert_allclose(results["estimate"][0, 0], [np.diag([0.01, 0.04])] * 2, rtol=0.25, atol=0.004)


def test_a_given_disturbance_acts_on_the_state_and_a_swept_move_meets_a_thin_wall(tmp_path):
    own = 'disturbance=[[0], [0], [1], [0]], noise={"std": 0, "mean": 5}, collisions="swept", '
    own += 'clearance=lambda s: abs(s.site("skin")[0] - 2) - 0.001, max_steps=40'
    results = simulate(sled_spec(tmp_path, task=SLED_TASK.replace("max_steps=40", own)), 1)
    assert OUTCOMES[results["outcome"][0, 0]] == "collision"
    assert results["steps"][0, 0] < 8
    assert results["place"][0, 0] == pytest.approx(2, abs=0.0011)
