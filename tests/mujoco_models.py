"""Small MJCF models, and MuJoCo's own plain loop to compare with."""

import re

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from PIL import Image

from mppilab.control.protocols.episode import Episode
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.spec.load import load_study

# Without contacts: every kind of joint, an actuator with a state, a tendon, and a mocap body that a keyframe moves.
TUMBLER = """
<mujoco>
  <option timestep="0.005" gravity="0 0 -1" integrator="Euler"><flag contact="disable"/></option>
  <worldbody>
    <body name="mark" mocap="true"><site name="mark"/></body>
    <body name="hull" pos="0 0 1">
      <freejoint/>
      <geom type="box" size="0.2 0.1 0.05" mass="2"/>
      <site name="jet" pos="0.1 0 0"/>
      <body name="arm" pos="0.2 0 0">
        <joint name="shoulder" type="ball" damping="0.05"/>
        <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" mass="0.5"/>
        <body name="arm.lower" pos="0.3 0 0">
          <joint name="elbow" axis="0 1 0" damping="0.02"/>
          <joint name="reach" type="slide" axis="1 0 0" range="-0.02 0.1" damping="1"/>
          <geom type="capsule" fromto="0 0 0 0.2 0 0" size="0.02" mass="0.3"/>
          <site name="tip" pos="0.2 0 0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <tendon><fixed name="cord" range="-0.3 0.3" limited="true"><joint joint="elbow" coef="1"/></fixed></tendon>
  <actuator>
    <general name="thrust" site="jet" gear="0 0 3 0 0 0" ctrlrange="0 2" dyntype="filter" dynprm="0.05"/>
    <motor joint="elbow" forcerange="-0.2 0.2"/>
    <position name="servo" joint="reach" kp="20"/>
  </actuator>
  <sensor>
    <subtreecom name="centre" body="hull"/>
    <gyro name="spin" site="tip"/>
    <accelerometer name="shake" site="tip"/>
  </sensor>
  <keyframe>
    <key name="other"/>
    <key name="home" qpos="0 0 1 0.5 0.5 0.5 0.5 1 0 0 0 0.25 0" qvel="0 0 0 1 0 2 0 1 0 0 0"
         ctrl="1 0 0" mpos="1 2 3"/>
  </keyframe>
</mujoco>
"""
# A ball on a floor, which a motor drags along.
SLED = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" friction="0.25"/>
    <body name="sled" pos="0 0 0.1">
      <joint name="x" type="slide" axis="1 0 0" damping="2"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <geom name="runner" size="0.1" mass="1" friction="0.25" rgba="1 0 0 1"/>
      <site name="skin" size="0.11" group="4"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="pull" joint="x" gear="10" ctrlrange="-1 1"/>
    <motor name="press" joint="z" gear="-5" ctrlrange="-1 1"/>
  </actuator>
  <sensor><touch name="load" site="skin"/></sensor>
</mujoco>
"""
SLED_TASK = """
from pathlib import Path

from mppilab.control import Metric, mujoco_system


def build(model: Path, goal=1.0, weight=10.0, substeps=3):
    return mujoco_system(
        model,
        cost=lambda s, u: weight * (s.body("sled")[0] - goal) ** 2 + 0.3 * s.qvel[0] ** 2,
        substeps=substeps,
        metrics={"place": Metric(lambda s, u: s.qpos[0], "last")}
        | {"load": Metric(lambda s, u: s.sensor("load"), "last")},
        max_steps=40,
    )
"""
PLANNER = {"covariance": "fixed", "fixed_std": 0.5, "rollouts": 16, "horizon": 8}


def saved(folder, text, name="model.xml"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def sled_spec(folder, model=SLED, task=SLED_TASK, **sections):
    environment = {"base": f"{saved(folder, task, 'task.py')}:build", "model": str(saved(folder, model))}
    return {"controller": PLANNER, **sections, "environment": environment | sections.get("environment", {})}


def state_of(data):
    return np.concatenate([data.qpos, data.qvel, data.act])


def plain_loop(model, start, controls, substeps, look=state_of):
    """`look` gets a copy of the data after each control step, brought up to date."""
    data, seen = mujoco.MjData(model), []
    if model.nkey:
        mujoco.mj_resetDataKeyframe(model, data, model.key("home").id)
    data.qpos, data.qvel, data.act = np.split(np.asarray(start, float), [model.nq, model.nq + model.nv])
    for u in controls:
        data.ctrl = u
        for _ in range(substeps):
            mujoco.mj_step(model, data)
        present = mujoco.MjData(model)
        mujoco.mj_copyData(present, model, data)
        if look is not state_of:
            mujoco.mj_forward(model, present)
        seen.append(look(present))
    return np.array(seen)


def episode_of(settings, files):
    return Episode(builders_of(settings, files), prepared(settings, files), jnp.uint32(0))


def protocol_of(spec):
    study = load_study(spec)
    return episode_of(study.points[0].settings, study.files)


def stepped(episode, steps):
    """The episode's state at the start and after each step."""
    step = jax.jit(lambda state: episode.step(state, episode.draw(jnp.int32(0), state.step)))
    states = [jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), episode.start())]
    for _ in range(steps):
        states.append(step(states[-1]))
    return states


def write_robot(top):
    """The sled as people lay a robot out, in several folders. Returns its spec."""
    folder = top / "robot"
    body = re.search(r"<body .*</body>", SLED, re.S)[0].replace(
        "<site", '<geom type="mesh" mesh="wedge" mass="0" contype="0" conaffinity="0"/><site'
    )
    scene = re.sub(
        r"<body .*</body>",
        '<include file="parts/body.xml"/><attach model="flag" body="pole" prefix="flag-"/>',
        SLED,
        flags=re.S,
    )
    scene = scene.replace(
        "<option",
        '<!-- <include file="old.xml"/> --><include file="parts/look.xml"/>\n'
        '<asset><model name="flag" file="../shared/flag.xml"/></asset><option',
    )
    saved(folder, scene.replace('name="floor"', 'name="floor" material="tiles"'), "scene.xml")
    saved(folder, f"<mujocoinclude>{body}</mujocoinclude>", "parts/body.xml")
    saved(
        folder,
        """<mujoco><compiler meshdir="assets" texturedir="../shared"/><asset>
        <mesh name="wedge" file="shapes/wedge.obj"/>
        <texture name="tiles" type="2d" file="tiles.png"/><material name="tiles" texture="tiles"/>
        </asset></mujoco>""",
        "parts/look.xml",
    )
    corners = "v 0 0 0\nv 0.1 0 0\nv 0 0.1 0\nv 0 0 0.2\n"
    saved(folder, corners + "f 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n", "assets/shapes/wedge.obj")
    pole = '<body name="pole" pos="1 1 0"><geom type="cylinder" size="0.02 0.5"/></body>'
    saved(top, f"<mujoco><worldbody>{pole}</worldbody></mujoco>", "shared/flag.xml")
    Image.new("RGB", (4, 4), (10, 200, 30)).save(top / "shared/tiles.png")
    saved(folder, SLED_TASK, "task.py")
    return saved(
        folder, f"environment: {{base: task.py:build, model: scene.xml}}\ncontroller: {PLANNER}\n", "study.yaml"
    )
