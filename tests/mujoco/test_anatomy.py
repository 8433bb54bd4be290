"""What mppilab takes from a model: its servos, its robot, its contacts, and what a changed plant leaves alone."""

import importlib.util
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from helpers import simulate
from mujoco_models import SLED_TASK, plain_loop, protocol_of, saved, sled_spec, state_of, stepped

from mppilab.control import Agent, mujoco_system
from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.control.engines.anatomy.contacts import possible_contacts
from mppilab.control.engines.base import Changes
from mppilab.control.engines.engine_choice import on_engine
from mppilab.control.engines.library import ModelError
from mppilab.study import InputError, MppilabWarning, check

SUITE = Path(importlib.util.find_spec("dm_control").origin).with_name("suite")
TASK = SLED_TASK[: SLED_TASK.index("def build")] + "def build(model: Path):\n    return mujoco_system(model, {})\n"
IDLE = TASK.format("lambda s, u: 0 * s.qpos[0], substeps=5, max_steps=20")
HOLDING = {"kind": "predictive_sampling", "covariance": "fixed", "fixed_std": 1e-6, "rollouts": 2, "horizon": 1}

ARM = """
<mujoco>
  <compiler angle="radian"/><option timestep="0.005" integrator="implicitfast" gravity="0 0 {gravity}"/>
  <worldbody>
    <body name="upper" gravcomp="{gravcomp}">
      <joint name="j" axis="0 1 0" range="-2 2" damping="0.1"/>
      <geom type="capsule" fromto="0 0 0 .4 0 0" size=".03" mass="{mass}"/>
    </body>
  </worldbody>
  <tendon><fixed name="cord"><joint joint="j" coef="0.5"/></fixed></tendon>
  <actuator>{actuator}</actuator>
  <keyframe><key name="home" qpos="-1.2"/></keyframe>
</mujoco>
"""


def arm(actuator, gravity=0, gravcomp=0, mass=1):
    return ARM.format(actuator=actuator, gravity=gravity, gravcomp=gravcomp, mass=mass)


def system_of(folder, text, **given):
    return mujoco_system(saved(folder, text), lambda s, u: 0.0, **given)


@pytest.mark.parametrize(
    ("actuator", "is_setpoint"),
    [
        ('<position joint="j" kp="50" gear="2"/>', True),
        ('<position tendon="cord" kp="50" timeconst="0.1" ctrlrange="-1 1"/>', True),
        ('<general joint="j" gainprm="0.2" biastype="affine" biasprm="3 -20 -1" ctrlrange="-255 255"/>', True),
        ('<pid joint="j" kp="50" kv="2" input="pos" ctrlrange="-2 2"/>', True),
        ('<intvelocity joint="j" kp="50" actrange="-2 2" ctrlrange="-1 1"/>', False),
        ('<velocity joint="j" kv="5" ctrlrange="-1 1"/>', False),
    ],
)
def test_the_nominal_control_holds_a_keyframes_pose(tmp_path, actuator, is_setpoint):
    system = system_of(tmp_path, arm(actuator))
    assert system.setpoints == ([0] if is_setpoint else [])
    model = mujoco.MjModel.from_xml_string(arm(actuator))
    assert plain_loop(model, system.start, [system.nominal_control], 100)[0, 0] == pytest.approx(-1.2, abs=1e-6)


def test_each_trial_holds_its_own_start_unless_the_spec_gives_a_nominal_control(tmp_path):
    spec = sled_spec(tmp_path, arm('<position joint="j" kp="50" kv="3"/>'), IDLE, plant={"delay": 3})
    spec |= {"controller": HOLDING, "sweep": {"environment.nominal_control": [-1.2, 0.4]}}
    spec["environment"] |= {"start": [0.3, 0], "start_spread": [0.5, 0], "noise": {"std": 0}}
    found = simulate(spec, 4)
    assert np.ptp(found["state"][0, :, 0]) > 0.2
    np.testing.assert_allclose(found["path_length"][0], 0, atol=1e-4)
    np.testing.assert_allclose(found["state"][1, :, 0], 0.4, atol=0.01)


SLIDER = '<body pos="0 {0} 0"><joint name="j{0}" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/></body>'
SERVOS = f"""
<mujoco><option timestep="0.01" integrator="implicitfast"/>
  <worldbody>{"".join(map(SLIDER.format, range(6)))}</worldbody>
  <actuator>{"".join(f'<position joint="j{i}" kp="400" kv="40" ctrlrange="-2 2"/>' for i in range(6))}</actuator>
</mujoco>"""


@pytest.mark.parametrize("knots", [None, 3])
@pytest.mark.parametrize("kind", sorted(set(BUNDLED["controller"]) - {"lqr", "ilqr"}))
def test_servos_get_all_the_way_under_every_sampling_controller(tmp_path, kind, knots):
    system = mujoco_system(saved(tmp_path, SERVOS), lambda s, u: 100 * jnp.sum((s.qpos - 1) ** 2), substeps=4)
    controller = bundled_builder("controller", kind)(system, rollouts=32, horizon=8, knots=knots)
    agent, model = Agent(system, controller, covariance="fixed", fixed_std=0.08), system.engine.model.compiled
    data, places = mujoco.MjData(model), []
    data.qpos = -1
    for step in range(200):
        data.ctrl = agent.act(state_of(data))
        assert step or np.abs(data.ctrl + 1).max() < 0.5  # it begins from the pose
        mujoco.mj_step(model, data, 4)
        places.append(data.qpos.mean())
    assert np.mean(places[-20:]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("engine", ["mujoco", "mjx"])
def test_a_heavier_plant_keeps_its_muscles_its_damping_and_its_gravity_compensation(tmp_path, engine):
    actuators = (
        '<muscle joint="j" lengthrange="-2 2" scale="5" ctrlrange="0 1"/><position joint="j" kp="9" dampratio="1"/>'
    )
    system = system_of(tmp_path, arm(actuators, -9.81, 1), substeps=60)
    light = system.engine.model.compiled
    force, damping = 5 / light.actuator_acc0[0], -light.actuator_biasprm[1, 2]
    by_hand = actuators.replace('scale="5"', f'force="{force}"').replace('dampratio="1"', f'kv="{damping}"')
    heavy, u = mujoco.MjModel.from_xml_string(arm(by_hand, -9.81, 0.25, 4)), np.array([0.8, -1], np.float32)
    plant = on_engine(system, engine, Changes(jnp.array([1, 4.0]), jnp.ones(1), jnp.ones(2), jnp.int32(1)))
    found = jax.jit(plant.step)(system.start_range[0], u)
    np.testing.assert_allclose(found, plain_loop(heavy, system.start, [u], 60)[0], atol=1e-4)


def carts(order, names="xyz"):
    body = '<body pos="0 {0} 0"><joint name="{1}" type="slide" axis="1 0 0"/><geom size=".1" mass="{2}"/></body>'
    bodies = "".join(body.format(i, names[i], 1 + i) for i in order)
    motors = "".join(f'<motor joint="{names[i]}" ctrlrange="-2 2"/>' for i in order[::-1])
    key = f'<key qpos="{" ".join(str(i / 10) for i in order)}"/>'
    return f"<mujoco><worldbody>{bodies}</worldbody><actuator>{motors}</actuator><keyframe>{key}</keyframe></mujoco>"


def test_a_plants_own_file_is_matched_by_name(tmp_path):
    task = TASK.format("lambda s, u: (s.qpos[0] - 1) ** 2 + s.qvel[2] ** 2 + u[0], substeps=5")

    def steps(text):
        plant = {"parameters": {"model": str(saved(tmp_path, text, "plant.xml"))}}
        last = stepped(protocol_of(sled_spec(tmp_path, carts([0, 1, 2]), task, plant=plant)), 5)[-1]
        return np.concatenate([last.plant.x, np.delete(last.totals, np.isinf(last.totals))])

    expected = steps(carts([0, 1, 2], "abc"))  # only renamed
    np.testing.assert_allclose(steps(carts([1, 2, 0])), expected, rtol=1e-5)
    with pytest.raises(InputError, match=r"same names\. Only one of plant\.xml and the planner's has 'w"):
        steps(carts([1, 2, 0], "xyw"))


def test_an_askew_robot_is_followed_in_the_world(tmp_path):
    text = """<mujoco><worldbody>
      <body name="ball" pos="0 9 0"><freejoint/><geom size=".1"/></body>
      <body name="robot" pos="-2 1 0" euler="0 0 30">
        <joint name="up" type="slide"/><joint name="b" type="slide" axis="0 -1 0" ref="0.5"/>
        <joint name="a" type="slide" axis="1 1 0"/><joint/><geom size=".1"/></body></worldbody>
      <actuator><motor joint="a" ctrlrange="-1 1"/></actuator></mujoco>"""
    system, model = system_of(tmp_path, text), mujoco.MjModel.from_xml_string(text)
    states, data, places = np.tile(system.start, (2, 1)), mujoco.MjData(model), []
    states[:, 7:11] = np.random.default_rng(0).normal(size=(2, 4))
    for x in states:
        data.qpos = x[:11]
        mujoco.mj_kinematics(model, data)
        places.append(data.body("robot").xpos[:2].copy())
        np.testing.assert_allclose(system.cells.position(jnp.array(x)), places[-1], atol=1e-5)
        np.testing.assert_allclose(system.cells.in_state(places[-1]), x[system.cell_coordinates], atol=1e-5)
    assert system.travelled(*jnp.array(states)) == pytest.approx(np.linalg.norm(places[1] - places[0]), abs=1e-5)
    assert system_of(tmp_path, text, cell_coordinates=[2]).travelled(*jnp.array(states)) == 0


def test_a_spec_with_an_arena_along_one_joint_still_runs(tmp_path):
    noise = {"regions": [{"box": [[0, 1]], "std": 0.3}]}
    for environment, count in (({}, 2), ({"arena": [[-1, 1]]}, 1), ({"noise": noise}, 1)):
        environment |= {"model": str(SUITE / "point_mass.xml")}
        assert len(protocol_of(sled_spec(tmp_path, task=IDLE, environment=environment)).cells.shape) == count


@pytest.mark.parametrize(
    ("name", "body", "cells"),
    [
        ("walker", "torso", ["rootx [m]"]),
        ("cheetah", "torso", ["rootx [m]"]),
        ("point_mass", "pointmass", ["root_x [m]", "root_y [m]"]),
        ("fish", "torso", ["root x [m]", "root y [m]"]),
        ("acrobot", "lower_arm", ["shoulder [rad]"]),
    ],
)
def test_dm_controls_robots_are_found(name, body, cells):
    system = mujoco_system(SUITE / f"{name}.xml", lambda s, u: 0.0)
    assert system.engine.model.names("body")[system.engine.robot.position.first // 3] == body
    assert [system.state_names[i] for i in system.cell_coordinates] == cells


def test_what_only_outside_code_computes_is_refused(tmp_path):
    motor = '<motor joint="j" ctrlrange="-1 1"/>'
    text = arm(motor).replace("<keyframe>", '<sensor><user name="miss" dim="1"/></sensor><keyframe>')
    with pytest.raises(InputError, match="'miss' is a <user> sensor"):
        check(sled_spec(tmp_path, text, TASK.format('lambda s, u: s.sensor("miss")')))
    with pytest.raises(ModelError, match='gaintype="user"'):
        system_of(tmp_path, arm('<general joint="j" gaintype="user" ctrlrange="-1 1"/>'))


SKID = """<mujoco><worldbody><geom name="floor" type="plane" size="5 5 1"/>
  <body pos="0 0 .02"><freejoint/><geom name="sole" type="box" size=".3 .3 .02" friction="0.8" {}/></body>
  <body pos="0 2 1"><joint name="j"/><geom name="shin" size=".05" friction="0.9"/></body></worldbody>
  <actuator><motor joint="j" ctrlrange="-1 1"/></actuator></mujoco>"""


@pytest.mark.parametrize(
    ("sole", "factors", "said"),
    [
        ("", {"floor": 0.5}, "contacts with 'sole':"),
        ('priority="1"', {"floor": 2}, "contacts with 'sole':"),
        ('contype="0" conaffinity="0"', {"floor": 0.5}, "nothing can touch it"),
        ("", {"floor": 0.85}, ""),  # the rougher shin cannot reach the floor
        ("", {"*": 0.5}, ""),
    ],
)
def test_a_hidden_friction_factor_is_reported_for_the_contacts_that_can_occur(tmp_path, sole, factors, said):
    with warnings.catch_warnings(record=True, action="always", category=MppilabWarning) as warned:
        protocol_of(sled_spec(tmp_path, SKID.format(sole), IDLE, plant={"friction_scale": factors}))
    assert [said in str(each.message) for each in warned] == ([True] if said else [])


@pytest.mark.parametrize("name", ["finger", "manipulator", "humanoid", "cartpole"])
def test_no_contact_that_occurs_was_ruled_out(name):
    model, generator = mujoco.MjModel.from_xml_path(str(SUITE / f"{name}.xml")), np.random.default_rng(0)
    model.opt.disableflags = 0
    data, possible, met = mujoco.MjData(model), possible_contacts(model), 0
    for _ in range(300):
        data.qpos = model.qpos0 + generator.normal(0, 0.5, model.nq)
        for joint in np.flatnonzero(model.jnt_limited):
            data.qpos[model.jnt_qposadr[joint]] = generator.uniform(*model.jnt_range[joint])
        mujoco.mj_fwdPosition(model, data)
        assert possible[*data.contact.geom.T].all()
        met += data.ncon
    assert met
    assert possible.mean() < 0.9
