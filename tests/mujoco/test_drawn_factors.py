"""A plant's factors under each law, as the store holds them and as its model gets them."""

import jax
import numpy as np
import pytest
from helpers import simulate
from scipy import stats

from mppilab.control import hopper
from mppilab.control.engines.changes import drawn_changes
from mppilab.control.stream import stream_key
from mppilab.control.stream_core import Purpose
from mppilab.study.kinds.closed_loop.programs.inputs import prepared_world
from mppilab.study.kinds.registry import kind_of
from mppilab.study.spec.load import load_study


def test_the_stored_factors_are_those_that_scale_the_model():
    plant = {"mass_scale": {"trunk": {"choice": [0.5, 2]}}, "gain_scale": {"log_uniform": [0.1, 10]}}
    study = load_study({"environment": "hopper", "plant": plant})
    settings, model = study.points[0].settings, hopper().engine.model
    assert {"mass_scale.trunk", "gain_scale"} <= {each.name for each in study.draws}
    stored, ready = kind_of(study).drawn(settings, study.files, 0, 50), prepared_world(settings, study.files)
    changes = jax.vmap(
        lambda trial: drawn_changes(
            model, ready["plant"]["factors"], 1, stream_key(ready["seed"], trial, Purpose.MODEL)
        )
    )(np.arange(50, dtype=np.uint32))
    masses, gains = stored["plant.mass_scale.trunk"][:, 0], stored["plant.gain_scale"][:, 0]
    assert set(masses) == {0.5, 2} and 0.1 <= gains.min() < 0.3 and 3 < gains.max() <= 10
    np.testing.assert_array_equal(changes.mass[:, model.names("body").index("trunk")], masses)
    np.testing.assert_allclose(changes.gain[:, 0], gains, rtol=1e-5)


PROBE = """
import jax.numpy as jnp
from mppilab.control import Controller, Decision, rollout_costs

def build(system):
    def step(memory, x, *_):
        return Decision(jnp.zeros(1), memory, metrics={"speed": rollout_costs(system, x, jnp.ones((1, 1, 2)))[0]})
    return Controller(lambda: (), step)
"""
SLIDER = """<mujoco><option timestep="0.1"/><worldbody><body name="cart"><joint name="x" type="slide" axis="1 0 0"/>
<geom size="0.1" mass="2"/></body></worldbody><actuator><motor joint="x" ctrlrange="-1 1"/></actuator></mujoco>"""
TASK = """
from pathlib import Path
from mppilab.control import mujoco_system

def build(model: Path):
    return mujoco_system(model, lambda s, u: s.qvel[0], max_steps=1)
"""


@pytest.mark.parametrize("engine", ["mujoco", "mjx"])
def test_the_planners_models_have_their_own_masses_and_gains(tmp_path, engine):
    for name, text in {"probe.py": PROBE, "slider.xml": SLIDER, "task.py": TASK}.items():
        (tmp_path / name).write_text(text)
    factors = {"mass_scale": {"cart": {"uniform": [1, 3]}}, "gain_scale": 1.5}
    controller = {"kind": f"{tmp_path}/probe.py", "covariance": "fixed"}
    controller["models"] = {"count": 3, "risk": "worst", "parameters": factors}
    spec = {
        "environment": {"base": f"{tmp_path}/task.py", "engine": engine, "model": f"{tmp_path}/slider.xml"},
        "controller": controller,
    }
    lightest = 1.5 * 0.1 / (2 * simulate(spec, 300)["speed"][0])  # from v = gain · dt / mass
    assert stats.kstest((lightest - 1) / 2, stats.beta(1, 3).cdf).pvalue > 0.001
