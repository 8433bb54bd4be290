"""MJX against the C engine, which has its own tests against a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import simulate
from mujoco_models import PLANNER, SLED, TUMBLER, saved, sled_spec

from mppilab.control import mujoco_system, rollout_costs
from mppilab.control.engines.base import Changes
from mppilab.control.engines.engine_choice import on_engine
from mppilab.study import InputError, check


def test_the_engines_agree_on_a_model_without_contacts(tmp_path):
    def cost(s, u):
        return s.site("tip")[2] * s.site("mark")[1] + s.sensor("centre")[0] + s.sensor("spin")[1] + s.qvel[9] ** 2

    system = mujoco_system(saved(tmp_path, TUMBLER), cost, substeps=2)
    low, high = np.asarray(system.limits).T
    controls = np.random.default_rng(0).uniform(low, high, (8, 30, 3)).astype(np.float32).transpose(1, 2, 0)
    controls[3, 0, 7] = np.nan
    # The joints' limits bind on the way, so the masses also reach the constraints' softness.
    changes = Changes(jnp.array([1, 1, 1.5, 1, 0.25]), jnp.ones(3), jnp.array([0.5, 1, 2]), jnp.int32(2))

    def costs(name, changes):
        return jax.jit(
            lambda changes: rollout_costs(on_engine(system, name, changes), system.start_range[0], controls)
        )(changes)

    expected = costs("mujoco", changes)
    assert np.isnan(expected[7])
    assert np.abs(expected - costs("mujoco", None))[:7].min() > 0.5
    np.testing.assert_allclose(costs("mjx", changes), expected, rtol=1e-3)


def test_a_trial_is_the_same_on_either_engine_and_in_a_gpus_layout(tmp_path):
    free = SLED.replace(
        '<option timestep="0.01"/>', '<option timestep="0.01" gravity="0 0 0"><flag contact="disable"/></option>'
    )
    spec = sled_spec(tmp_path, free, plant={"mass_scale": {"uniform": [0.7, 1.4]}}, environment={"max_steps": 12})
    spec["controller"] = PLANNER | {"covariance": "adaptive", "temperature": 5}
    expected = simulate(spec, 3)
    spec["environment"]["engine"] = "mjx"
    found = simulate(spec, 3, device_bytes=1 << 20)
    assert np.ptp(expected["place"]) > 0.01
    for name in ("place", "mean_cost", "final_error"):
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-3)


def test_what_mjx_lacks_is_said_at_once(tmp_path):
    spec = sled_spec(tmp_path, SLED.replace("<option", '<option solver="PGS"'), environment={"engine": "MJX"})
    with pytest.raises(InputError, match=r"MJX cannot run model\.xml: .*PGS.*engine: mujoco"):
        check(spec)
    with pytest.raises(InputError, match=r"C engine runs on CPUs.*engine: mjx"):
        check(sled_spec(tmp_path), gpu="a100")
