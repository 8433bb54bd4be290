"""Contacts between control steps, and mocap bodies, against plain `mj_step` loops over random small models."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from helpers import run_inline, simulate
from mujoco_models import protocol_of, saved, sled_spec, state_of

from mppilab.analysis import paths
from mppilab.analysis.scenes import trial_paths
from mppilab.control import Random, mujoco_system, rollout_costs
from mppilab.control.engines.engine_choice import on_engine
from mppilab.control.engines.library import ModelError
from mppilab.study.description import OUTCOMES

PUCK = """
<mujoco>
  <option timestep="0.002" gravity="0 0 0" integrator="{integrator}"/>
  <worldbody>
    <body name="post" mocap="true" pos="{post} 0 0"><geom name="post" size="{radius}"/></body>
    <body name="puck">
      <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
      <geom name="puck" size="0.1" mass="{mass}"/><site name="skin" size="0.15"/>
    </body>
  </worldbody>
  <actuator><motor joint="x" ctrlrange="-1 1"/></actuator>
  <sensor><touch name="touch" site="skin"/></sensor>
</mujoco>
"""
COASTING = """
from pathlib import Path
import jax.numpy as jnp
from mppilab.control import Random, mujoco_system

def build(model: Path, world: Random, substeps=40, reach=0.0, sway=0.0):
    gap = lambda s: jnp.linalg.norm(s.body("puck") - s.body("post")) - reach
    ends = {ends}
    return mujoco_system(model, lambda s, u: 0 * u[0], substeps=substeps, max_steps=400 // substeps, **ends)
"""
TOUCHING = '{"collides": lambda s: s.sensor("touch") > 0}'
PLACED = """{"clearance": gap, "mocap": {"post": lambda t: jnp.array([1, side + sway * jnp.sin(9 * t), 0])}}"""
IDLE = {"covariance": "fixed", "rollouts": 2, "horizon": 1}


def coasting(folder, model, ends, speed, **environment):
    task = COASTING.format(ends=ends).replace("    gap =", '    side = world.uniform("side", -0.5, 0.5)\n    gap =')
    still = {"start": [0, 0, speed, 0], "control_limits": [[0, 0]], "noise": {"std": 0}}
    return sled_spec(folder, model, task, environment=still | environment) | {"controller": IDLE}


def puck(seed):
    draw = np.random.default_rng(seed).uniform
    integrator = ("Euler", "implicitfast", "RK4")[seed % 3]
    radius = round(draw(0.05, 0.2), 3)
    return PUCK.format(integrator=integrator, post=draw(0.6, 1), radius=radius, mass=draw(0.5, 3)), radius


@pytest.mark.parametrize(("seed", "substeps", "finer"), [(0, 40, 1), (1, 100, 2)])
def test_a_brief_touch_is_a_collision_where_a_plain_loop_finds_one(tmp_path, seed, substeps, finer):
    spec = coasting(tmp_path, text := puck(seed)[0], TOUCHING, 2, substeps=substeps, start_spread=[0.2, 0.4, 0, 0])
    spec["plant"] = {"substeps": finer}
    episode, model = protocol_of(spec), mujoco.MjModel.from_xml_string(text)
    model.opt.timestep /= finer
    starts = jax.vmap(lambda trial: episode.plant.begin(episode.seed, trial, 0).x)(jnp.arange(12, dtype="uint32"))
    firsts = []
    for start in np.array(starts, float):
        data, touches = mujoco.MjData(model), []
        data.qpos, data.qvel = start[:2], start[2:]
        for _ in range(400 * finer + 1):
            mujoco.mj_step(model, data)
            touches.append(data.sensordata[0] > 0)  # of the state before the step
        firsts.append(np.argmax(touches))
    found, hit = simulate(spec, 12), np.array(firsts) > 0
    assert 0 < hit.sum() < 12
    np.testing.assert_array_equal(found["outcome"][0] == OUTCOMES.index("collision"), hit)
    np.testing.assert_allclose(found["path_length"][0, hit], 2 * model.opt.timestep * np.array(firsts)[hit], atol=1e-4)


@pytest.mark.parametrize("engine", ["mujoco", "mjx"])
def test_the_least_clearance_to_a_moving_drawn_body_is_that_of_every_engine_step(tmp_path, engine):
    text = puck(0)[0].replace("<worldbody>", '<option><flag contact="disable"/></option><worldbody>')
    found = simulate(coasting(tmp_path, text, PLACED, 2, reach=0.15, sway=0.2, engine=engine), 10)
    times = 0.002 * np.arange(1, 401)
    sides = np.array([Random(0, trial).uniform("side", -0.5, 0.5) for trial in range(10)])
    gaps = np.hypot(2 * times - 1, sides[:, None] + 0.2 * np.sin(9 * times)) - 0.15
    least = [each[np.argmax(each < 0)] if (each < 0).any() else each.min() for each in gaps]
    assert 0 < np.sum(np.array(least) < 0) < 10
    np.testing.assert_allclose(found["min_clearance"][0], least, atol=1e-4)


@pytest.mark.parametrize(("seed", "engine"), [(0, "mujoco"), (1, "mujoco"), (2, "mujoco"), (3, "mjx")])
def test_a_moving_mocap_body_pushes_rollouts_as_in_a_plain_loop(tmp_path, seed, engine):
    text, radius = puck(seed)

    def place(t, numbers=jnp):
        return numbers.array([radius + 0.11 - 0.5 * (t - 3), 0.02, 0])

    def cost(s, u):
        return s.qpos[0] + s.qpos[1] + 2 * s.body("post")[0]

    system = on_engine(mujoco_system(saved(tmp_path, text), cost, substeps=5, mocap={"post": place}), engine)
    controls = np.random.default_rng(seed).uniform(-1, 1, (20, 1, 2)).astype(np.float32)
    model, expected = mujoco.MjModel.from_xml_string(text), []
    for sequence in controls.transpose(2, 0, 1):
        data, costs, states = mujoco.MjData(model), [], []
        for u in sequence:
            for _ in range(5):
                data.ctrl, data.mocap_pos = u, place(3 + data.time, np)
                mujoco.mj_step(model, data)
            costs.append(data.qpos.sum() + 2 * place(3 + data.time, np)[0])
            states.append(state_of(data))
        expected.append(sum(costs))
    assert data.qpos[0] < -0.03  # far more than the motor could do
    np.testing.assert_allclose(rollout_costs(system, jnp.zeros(4), controls, t=3.0), expected, atol=2e-3)
    np.testing.assert_allclose(system.step(jnp.array(states[-2]), u, 3.19), states[-1], atol=2e-3)


@pytest.mark.parametrize(
    ("mocap", "said"),
    [
        ({"puck": [0, 0, 0]}, 'Give that body mocap="true"'),
        ({"pots": [0, 0, 0]}, "Did you mean 'post'"),
        ({"post": lambda t: [t, 0]}, "needs x, y and z for 'post'"),
        ([0, 0, 0], "maps the names of bodies"),
    ],
)
def test_a_wrong_mocap_is_refused(tmp_path, mocap, said):
    with pytest.raises(ModelError, match=said):
        mujoco_system(saved(tmp_path, puck(0)[0]), lambda s, u: 0.0, mocap=mocap)


def test_paths_lie_over_a_true_map_of_the_scene(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(trial_paths, "save", lambda figure, out: figures.append(figure))
    text = puck(0)[0].replace('name="post" size', 'name="post" rgba="1 0 0 1" size')
    text = text.replace('<body name="puck">', '<body name="puck" pos="-0.5 0.7 0">')
    spec = coasting(tmp_path, text, '{"mocap": {"post": [0.4, side, 0]}}', 2) | {"trials": 1}
    paths(run_inline(spec, tmp_path / "store"), out=tmp_path / "paths.png", trust_code=True)
    axes = figures[0].axes[0]
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][[0, -1]], [[-0.5, 0.7], [1.1, 0.7]], atol=1e-3)
    picture, (left, right, bottom, top) = axes.images[0].get_array().astype(int), axes.images[0].get_extent()
    rows, columns = np.nonzero(picture[..., 0] > picture[..., 1] + 15)
    x, y = left + (right - left) * columns / picture.shape[1], top - (top - bottom) * rows / len(picture)
    expected = 0.4, Random(0, 0).uniform("side", -0.5, 0.5), 2 * puck(0)[1], 2 * puck(0)[1]
    np.testing.assert_allclose([x.mean(), y.mean(), np.ptp(x), np.ptp(y)], expected, atol=0.015)
