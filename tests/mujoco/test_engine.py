"""A MuJoCo system against MuJoCo's own plain functions."""

import dataclasses

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from mujoco_models import SLED, TUMBLER, plain_loop, protocol_of, saved, sled_spec, state_of
from scipy import linalg

from mppilab.control import Agent, ilqr, lqr, mujoco_system, rollout_costs
from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.control.engines.library import ModelError
from mppilab.study import MppilabWarning

TUMBLING = "from pathlib import Path\nfrom mppilab.control import mujoco_system\n"
TUMBLING += "def build(model: Path):\n    return mujoco_system(model, lambda s, u: s.qpos[2], substeps=2)\n"


def controls_for(system, *shape, seed=0):
    low, high = np.asarray(system.limits).T
    return np.random.default_rng(seed).uniform(low, high, (*shape, len(low))).astype(np.float32)


@pytest.mark.parametrize(
    ("integrator", "substeps", "sensor"),
    [("Euler", 1, "centre"), ("implicitfast", 3, "spin"), ("RK4", 2, "centre"), ("Euler", 2, "shake")],
)
def test_a_cost_sees_the_sites_bodies_and_sensors_of_its_own_state(tmp_path, integrator, substeps, sensor):
    path = saved(tmp_path, TUMBLER.replace("Euler", integrator))

    def cost(s, u, t):
        seen = s.site("tip")[2] - s.site("mark")[1] + 2 * s.body("arm")[0] + s.rotation("hull")[0, 1]
        return t * seen + s.sensor(sensor)[1] + s.qpos[11] + s.qvel[3] + s.act[0] * u[1]

    def by_hand(data):
        seen = data.site("tip").xpos[2] - 2 + 2 * data.body("arm").xpos[0] + data.body("hull").xmat[1]
        stage = (7 + data.time) * seen + data.sensor(sensor).data[1] + data.qpos[11] + data.qvel[3]
        return stage + data.act[0] * data.ctrl[1], 5 * data.site("jet").xpos[0]

    system = mujoco_system(path, cost, substeps=substeps, final_cost=lambda s: 5 * s.site("jet")[0])
    start, controls, model = (
        system.start_range[0],
        controls_for(system, 300, 6),
        mujoco.MjModel.from_xml_path(str(path)),
    )
    found = rollout_costs(system, start, np.moveaxis(controls, 0, 2), t=7.0)
    for i in (0, 1, 299):
        stages, finals = plain_loop(model, start, controls[i], substeps, by_hand).T
        assert found[i] == pytest.approx(stages.sum() + finals[-1], rel=2e-6, abs=2e-5)
    first = plain_loop(model, start, controls[0, :1], substeps, by_hand)[0, 0]
    reached = system.step(start, controls[0, 0])
    assert system.stage_cost(reached, controls[0, 0], 7 + system.dt) == pytest.approx(first, abs=1e-4)


def test_limits_names_and_the_start_come_from_the_model(tmp_path):
    path = saved(tmp_path, TUMBLER)
    system = mujoco_system(path, lambda s, u: 0.0, substeps=4)
    assert system.control_limits == [[0, 2], [-0.2, 0.2], [-0.02, 0.1]]
    assert system.control_names == ["thrust", "elbow", "servo"]
    assert (system.dt, system.nominal_control, system.start[3:7]) == (0.02, [1, 0, 0], [0.5] * 4)
    assert (system.quaternions, system.angles, system.cell_coordinates) == ([3, 7], [11], [0, 1])
    names = [system.state_names[i] for i in (2, 3, 8, 11, 12, 13, 23, 24)]
    assert names == [
        *("hull z [m]", "hull qw", "shoulder qx", "elbow [rad]", "reach [m]"),
        *("hull vx [m/s]", "reach speed [m/s]", "thrust activation"),
    ]
    assert mujoco_system(path, lambda s, u: 0.0, keyframe="other").start[3:7] == [1, 0, 0, 0]
    saved(tmp_path, TUMBLER.replace(' forcerange="-0.2 0.2"', ""))
    with pytest.raises(ModelError, match="no range for the control of 'elbow'"):
        mujoco_system(path, lambda s, u: 0.0)
    assert mujoco_system(path, lambda s, u: 0.0, control_limits=[1, 2, 3]).limits[1, 0] == -2


def test_differences_and_moves_are_mujocos_own(tmp_path):
    system = mujoco_system(saved(tmp_path, TUMBLER), lambda s, u: 0.0)
    model, start = system.engine.model.compiled, np.array(system.start)
    velocity = np.random.default_rng(0).normal(size=model.nv)
    change = np.concatenate([np.insert(velocity, [3, 6], 0), np.zeros(12)])
    expected = start.copy()
    mujoco.mj_integratePos(model, expected[:13], velocity, 1.0)
    np.testing.assert_allclose(system.moved(jnp.array(start), jnp.array(change)), expected, atol=1e-6)
    expected[3:7] *= -1  # the same attitude
    np.testing.assert_allclose(system.difference(jnp.array(expected), jnp.array(start)), change, atol=1e-6)
    assert system.distance_to_target(jnp.array(expected)) == pytest.approx(np.linalg.norm(velocity), rel=1e-5)


def test_start_spread_and_sensor_noise_turn_a_quaternion(tmp_path):
    spec = sled_spec(tmp_path, TUMBLER, TUMBLING, environment={"start_spread": 0.3}, plant={"observation_std": 0.1})
    episode = protocol_of(spec)
    begun = jax.jit(jax.vmap(lambda trial: episode.plant.begin(episode.seed, trial, 0)))(jnp.arange(2000))

    def turns(attitudes, origins):
        found = np.zeros((len(attitudes), 3))
        for turn, q, origin in zip(found, np.array(attitudes, float), np.array(origins, float), strict=True):
            mujoco.mju_subQuat(turn, q, origin)
        return found

    for states in (begun.x, begun.seen):
        np.testing.assert_allclose(np.linalg.norm(states[:, 3:11].reshape(-1, 4), axis=1), 1, atol=1e-6)
    spread = turns(begun.x[:, 3:7], np.full((2000, 4), 0.5))
    assert 0.29 < np.abs(spread).max() < 0.3001
    np.testing.assert_allclose(spread.std(axis=0), 0.3 / np.sqrt(3), rtol=0.05)
    np.testing.assert_allclose(turns(begun.seen[:, 7:11], begun.x[:, 7:11]).std(axis=0), 0.1, rtol=0.05)


def followed(system, controls):
    def step(carry, u):
        reached = system.engine.advance(*carry, u)
        return reached, reached[0]

    return jax.lax.scan(step, (system.start_range[0], system.engine.begin()), controls)[1]


@pytest.mark.parametrize(
    ("plant", "edits"),
    [
        ({"mass_scale": {"sled": 1.5}}, {'mass="1"': 'mass="1.5"'}),
        ({"friction_scale": {"floor": 2}}, {'1" friction="0.25"/>': '1" friction="0.5"/>'}),
        ({"friction_scale": {"floor": 0.5, "sled": 0.5}}, {'"0.25"': '"0.125"'}),
        ({"friction_scale": 0.5}, {'"0.25"': '"0.125"'}),
        ({"gain_scale": {"pull": 0.5}}, {'gear="10"': 'gear="5"'}),
        ({"substeps": 4}, {'"0.01"': '"0.0025"'}),
    ],
    ids=str,
)
def test_a_changed_plant_is_the_model_edited_by_hand(tmp_path, plant, edits):
    episode, edited = protocol_of(sled_spec(tmp_path, plant=plant)), SLED.replace(*next(iter(edits.items())))
    controls, start = controls_for(episode.system, 30), episode.system.start
    expected = plain_loop(mujoco.MjModel.from_xml_string(edited), start, controls, 3 * plant.get("substeps", 1))
    usual = plain_loop(mujoco.MjModel.from_xml_string(SLED), start, controls, 3)
    assert np.abs(expected - usual).max() > 1e-3
    np.testing.assert_allclose(followed(episode.plant.system, controls), expected, atol=1e-6)
    np.testing.assert_array_equal(followed(episode.system, controls), usual.astype(np.float32))


def test_a_servos_gain_and_a_dotted_name_scale_as_written(tmp_path):
    plant = {"gain_scale": {"servo": 0.5}, "mass_scale": {"arm.lower": 2}}
    episode = protocol_of(sled_spec(tmp_path, TUMBLER, TUMBLING, plant=plant))
    edited = mujoco.MjModel.from_xml_string(TUMBLER.replace('kp="20"', 'kp="10"').replace('mass="0.3"', 'mass="0.6"'))
    controls = controls_for(episode.system, 30)
    expected = plain_loop(edited, episode.system.start, controls, 2)
    np.testing.assert_allclose(followed(episode.plant.system, controls), expected, atol=1e-5)


def test_factors_are_drawn_by_name_for_each_trial(tmp_path):
    mass = {"mass_scale": {"sled": {"uniform": [0.5, 2]}}}
    alone = protocol_of(sled_spec(tmp_path, plant=mass))
    joined = protocol_of(sled_spec(tmp_path, plant=mass | {"gain_scale": {"press": {"normal": [1, 0.1]}}}))

    def of_trials(episode, look):
        return jax.jit(jax.vmap(lambda trial: look(dataclasses.replace(episode, trial=trial).plant.system)))

    one, both = (of_trials(each, lambda world: world.engine.changes)(jnp.arange(2000)) for each in (alone, joined))
    np.testing.assert_array_equal(one.mass, both.mass)
    np.testing.assert_allclose(np.quantile(one.mass[:, 1], [0, 0.5, 1]), [0.5, 1.25, 2], atol=0.05)
    assert (both.gain[:, 0] == 1).all()
    assert both.gain[:, 1].std() == pytest.approx(0.1, rel=0.05)
    assert abs(np.corrcoef(both.mass[:, 1], both.gain[:, 1])[0, 1]) < 0.08
    # At rest, each trial's floor bears its own sled's weight.
    rest = jnp.zeros((40, 2))
    load = of_trials(alone, lambda world: world.named_metrics["load"].value(followed(world, rest)[-1], rest[0]))
    np.testing.assert_allclose(load(jnp.arange(4)), 9.81 * one.mass[:4, 1], rtol=1e-2)


def test_a_slippery_floor_under_a_rough_foot_is_warned_of(tmp_path):
    with pytest.warns(MppilabWarning, match="'floor' is lost.*larger friction"):
        protocol_of(sled_spec(tmp_path, plant={"friction_scale": {"floor": {"uniform": [0.5, 1]}}}))


def test_limits_beyond_the_actuators_own_are_warned_of(tmp_path):
    with pytest.warns(MppilabWarning, match=r"clamps press to its ctrlrange, \[-1, 1\]"):
        protocol_of(sled_spec(tmp_path, environment={"control_limits": [1, 2]}))


@pytest.mark.parametrize("sensor", [False, True])
def test_an_unstable_rollout_gets_no_weight_and_leaves_no_trace(tmp_path, monkeypatch, capfd, sensor):
    monkeypatch.chdir(tmp_path)
    path = saved(tmp_path, SLED.replace('gear="10" ctrlrange="-1 1"', 'gear="1e9" ctrlrange="-1e3 1e3"'))
    # MuJoCo resets such a simulation to the start, which this cost would like, and it hides a NaN too.
    system = mujoco_system(path, lambda s, u: jnp.where(s.qpos[0] + (s.sensor("load")[0] if sensor else 0) > 99, 1, 0))
    controls = np.zeros((5, 2, 4), np.float32)
    controls[[0, 4], 0, [1, 3]] = 1e3
    for _ in range(2):
        np.testing.assert_array_equal(rollout_costs(system, jnp.zeros(4), controls), [0, np.nan, 0, np.nan])
    np.testing.assert_array_equal(rollout_costs(system, jnp.zeros(4), 0 * controls), 0)
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([path], ("", ""))
    assert mujoco.MjLogConfig.get().logto_console  # the user's own MuJoCo still speaks


def test_the_residual_recovers_a_disturbance_of_the_controls(tmp_path):
    system = mujoco_system(saved(tmp_path, TUMBLER), lambda s, u: 0.0, substeps=4)
    start, u, w = system.start_range[0], jnp.array([1.9, 0.05, 0.04]), jnp.array([-0.2, 0.03, 0.01])
    reached = plain_loop(system.engine.model.compiled, start, [u + w], 4, state_of)[0]
    np.testing.assert_allclose(system.residual(start, u, jnp.array(reached)), w, rtol=0.02)


def test_slopes_are_mujocos_own_finite_differences_and_nothing_differentiates_it(tmp_path):
    system = mujoco_system(saved(tmp_path, TUMBLER), lambda s, u: s.qpos[2] ** 2)
    model, data = system.engine.model.compiled, mujoco.MjData(system.engine.model.compiled)
    mujoco.mj_resetDataKeyframe(model, data, 1)
    a, b, tangent = np.zeros((23, 23)), np.zeros((23, 3)), np.delete(np.arange(25), [3, 7])
    mujoco.mjd_transitionFD(model, data, 1e-6, True, a, b, None, None)
    found = system.slopes(system.start_range[0], system.nominal)
    np.testing.assert_allclose(found[0][np.ix_(tangent, tangent)], a, rtol=0.06, atol=2e-3)
    np.testing.assert_allclose(found[1][tangent], b, atol=2e-3)
    with pytest.raises(ModelError, match="never differentiated"):
        lqr(system).init()


@pytest.mark.parametrize("kind", sorted(set(BUNDLED["controller"]) - {"lqr", "ilqr"}))
def test_every_sampling_controller_drives_it(tmp_path, kind):
    system = mujoco_system(saved(tmp_path, SLED), lambda s, u: 100 * (s.site("skin")[0] - 0.5) ** 2, substeps=4)
    controller = bundled_builder("controller", kind)(system, rollouts=32, horizon=8, knots=3)
    agent, data = (
        Agent(system, controller, covariance="fixed", fixed_std=0.5),
        mujoco.MjData(system.engine.model.compiled),
    )
    for _ in range(50):
        data.ctrl = agent.act(state_of(data))
        mujoco.mj_step(system.engine.model.compiled, data, 4)
    assert data.qpos[0] == pytest.approx(0.5, abs=0.1)


def test_ilqr_by_finite_differences_is_the_riccati_solution_for_a_cost_on_a_site(tmp_path):
    slider = """<mujoco><option timestep="0.02"/>
        <worldbody><body><joint name="x" type="slide" axis="1 0 0" damping="1"/>
        <geom size="0.1" mass="2"/><site name="tip" pos="0.3 0 0"/></body></worldbody>
        <actuator><motor joint="x" ctrlrange="-20 20"/></actuator></mujoco>"""
    system = mujoco_system(
        saved(tmp_path, slider), lambda s, u: 50 * (s.site("tip")[0] - 0.3) ** 2 + s.qvel[0] ** 2 + 0.1 * u[0] ** 2
    )
    model, a, b = system.engine.model.compiled, np.zeros((2, 2)), np.zeros((2, 1))
    mujoco.mjd_transitionFD(model, mujoco.MjData(model), 1e-6, True, a, b, None, None)
    value, x = linalg.solve_discrete_are(a, b, np.diag([50, 1]), 0.1), np.array([0.4, -0.2])
    control = Agent(system, ilqr(system, horizon=120, iterations=3), covariance="fixed").act(x)
    np.testing.assert_allclose(control, -np.linalg.solve(0.1 + b.T @ value @ b, b.T @ value @ a @ x), rtol=3e-3)
