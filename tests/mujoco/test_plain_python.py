"""A plain Python controller on a MuJoCo model."""

import numpy as np
import xarray as xr
from mujoco_models import sled_spec
from plain_studies import results_of

CODE = """
import jax.numpy as jnp

from mppilab.control import Controller, Decision, plain_python


def traced(system):
    def step(memory, x, covariance, noise):
        ahead = system.dynamics(x, system.nominal)
        return Decision(jnp.full(system.control_size, 1 - ahead[0]), memory)

    return Controller(lambda: (), step)


@plain_python
def plain(system):
    return lambda x, t: np.full(system.control_size, 1 - system.dynamics([x, x], system.nominal)[1, 0])
"""


def test_it_drives_and_predicts_as_a_traced_controller_does(tmp_path):
    spec = sled_spec(tmp_path, controller={"covariance": "fixed"}, environment={"noise": {"std": 0.2}})
    sweep = {"controller.kind": ["sim.py:traced", "sim.py:plain"]}
    results = results_of(tmp_path, CODE, **spec, sweep=sweep, plant={"delay": 1}, trials=3)
    xr.testing.assert_allclose(*(results.isel(controller=each, drop=True) for each in (0, 1)), rtol=1e-3, atol=1e-4)
    assert len(np.unique(results.place[1])) == 3
    assert results.place.min() > 0.1
