"""Controllers marked `@plain_python`, against the same law in JAX."""

import random

import numpy as np
import pytest
import xarray as xr
from helpers import mppilab, replayed_both_ways, simulate
from plain_studies import results_of, run_here, written

from mppilab.control.host.seeding import trial_seeds
from mppilab.study import InputError, MppilabError, check, load_results
from mppilab.study.description import OUTCOMES

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")

CODE = """
import jax.numpy as jnp

from mppilab.control import Controller, Decision, Metric, System, plain_python

WEIGHT = np.random.rand()  # as a network's first weights are drawn


def cart(goal=1.0, mass=1.0, dt=0.1):
    return System(
        dynamics=lambda x, u: x + dt * jnp.array([x[1], u[0] / mass]),
        cost=lambda x, u, t: (x[0] - goal) ** 2 + t,
        at_goal=lambda x: x[0] > goal,
        dt=dt, start=(0, 0), control_limits=(2,), noise={"std": 0.5}, max_steps=25, cell_coordinates=(0,),
        metrics={"push": Metric(lambda x, u: u[0], "last")},
    )


def traced(system, gain=1.0):
    def step(k, x, covariance, noise):
        pull = system.cost(jnp.zeros(2), jnp.zeros(1), 0.0)
        return Decision(gain * (pull - x[:1]) - 0.5 * x[1:] + 0.1 * k * system.dt, k + 1)

    return Controller(lambda: jnp.float32(0), step)


@plain_python
def plain(system, gain=1.0):
    return lambda x, t: gain * (system.cost([0, 0], 0, t=0) - x[0]) - 0.5 * x[1] + 0.1 * t


@plain_python
def modelled(system, seed, weights=[1.0]):
    weights.append(1.0)
    x, u = np.arange(12.0).reshape(3, 2, 2), np.array([[0.5], [-1]])
    expected = x + 0.1 * np.stack([x[..., 1], np.broadcast_to(u[:, 0], (3, 2))], -1)
    np.testing.assert_allclose(system.dynamics(x, u), expected, rtol=1e-5)
    np.testing.assert_allclose(system.dynamics(x[0, 0], u[0]), expected[0, 0], rtol=1e-5)
    assert (system.state_size, system.control_size, system.dt, system.limits.tolist()) == (2, 1, 0.1, [[-2, 2]])
    assert system.at_goal([[-9, 0], [9, 0]]).tolist() == [False, True]
    push = (seed % 100 / 100 + np.random.rand() + random.random()) / (1 + sum(weights))

    def act(x, t):
        assert abs(system.cost(x, 0) - system.cost(x, 0, t=0) - t) < 1e-4
        return push

    return act


@plain_python
def drawing(system):
    return lambda x, t: WEIGHT + np.random.normal(size=1)


@plain_python
def faulty(system, fault="none"):
    if fault == "no function":
        return 3
    faults = {"raises": lambda: 1 / 0, "exits": sys.exit, "shape": lambda: system.dynamics([1, 2, 3], 0)}
    return lambda x, t: faults.get(fault, lambda: eval(fault))()
"""
CART = {"base": "sim.py:cart", "goal": {"uniform": [0.8, 1.6]}, "start_spread": 0.2}
PLANT = {"delay": 2, "observation_std": 0.05, "disturbance_correlation": 0.5, "actuator_lag": 0.1}
WORLD = {"environment": CART, "plant": PLANT | {"parameters": {"mass": {"uniform": [0.7, 1.3]}}}}
BOTH = {"controller": {}, "sweep": {"controller.kind": ["sim.py:traced", "sim.py:plain"]}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cart")


def on_the_cart(folder, kind, trials=1, **keys):
    return simulate(written(folder, CODE, **WORLD, controller={"kind": f"sim.py:{kind}", **keys}), trials)


def assert_alike(results):
    xr.testing.assert_allclose(*(results.isel(controller=each, drop=True) for each in (0, 1)), rtol=1e-3, atol=1e-4)


def test_it_meets_the_worlds_gusts_and_delays_of_a_traced_controller(folder):
    sweep = BOTH["sweep"] | {"controller.gain": [0.5, 3]}
    results = results_of(folder, CODE, **WORLD, **BOTH | {"sweep": sweep})
    assert_alike(results)
    assert len(np.unique(results.steps)) > 4
    assert len(np.unique(results.outcome)) == 2
    assert results.saturation.max() > 0  # so its controls were held to the limits


@pytest.mark.slow
def test_it_is_given_the_planners_model_a_seed_and_keys_of_its_own(folder):
    seeds = trial_seeds(0, range(3))
    expected = [
        (seed % 100 / 100 + np.random.RandomState(seed).rand() + random.Random(seed).random()) for seed in seeds
    ]
    np.testing.assert_allclose(on_the_cart(folder, "modelled", 3, weights=[2])["push"][0], np.divide(expected, 4), 1e-5)


@pytest.mark.slow
def test_a_control_that_is_no_number_diverges(folder):
    assert OUTCOMES[on_the_cart(folder, "faulty", fault="np.nan")["outcome"].item()] == "diverged"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("None", "must return 1 number.*None"),
        ("[1, 2]", r"must return 1 number.*\[1, 2\]"),
        ("'fast'", "must return 1 number.*fast"),
        ("1j", "must return 1 number.*1j"),
        ("no function", "a function of x and t, not 3"),
        ("raises", r"sim\.py:\d+.*division by zero"),
        ("exits", r"sim\.py:\d+.*sys\.exit"),
        ("shape", r"sim\.py:\d+.*state of shape \(\.\.\., 2\)"),
    ],
)
def test_a_mistake_fails_its_point_with_the_cause(folder, tmp_path, fault, message):
    spec = written(folder, CODE, **WORLD, controller={"kind": "sim.py:faulty", "fault": fault}, trials=1)
    with pytest.raises(MppilabError, match=message):
        run_here(spec, tmp_path / "store")


@pytest.mark.slow
def test_check_takes_a_real_step(folder):
    with pytest.raises(InputError, match=r"sim\.py:\d+.*division by zero"):
        check(written(folder, CODE, **WORLD, controller={"kind": "sim.py:faulty", "fault": "raises"}))


@pytest.mark.slow
def test_it_learns_over_episodes_as_a_traced_controller_does(tmp_path):
    results = results_of(tmp_path, CODE, **WORLD, **BOTH, protocol="learning", learning={"episodes": 3}, trials=3)
    assert_alike(results)
    assert len(np.unique(results.path_length[1])) == 9


@pytest.mark.slow
def test_it_is_tuned(folder, tmp_path):
    """A steady push of 0 takes the least effort."""
    tune = {"metric": "control_effort", "budget": 200, "over": {"controller.fault": ["1.5", "0.25", "-1.0"]}}
    store = run_here(written(folder, CODE, **WORLD, controller={"kind": "sim.py:faulty"}, tune=tune), tmp_path / "s")
    np.testing.assert_allclose(load_results(store).push, 0.25)


@pytest.mark.slow
def test_a_random_controller_runs_on_ray_and_is_replayed(tmp_path):
    spec = written(tmp_path, CODE, **WORLD, controller={"kind": "sim.py:drawing"}, trials=6)
    mppilab("run", spec, "--store", store := tmp_path / "store", "--workers", 1)
    stored = load_results(store).isel(trial=4)
    path = replayed_both_ways(store, 4, trust_code=True)
    assert path.matches
    noise = np.random.RandomState(trial_seeds(0, [4])[0]).normal(size=int(stored.steps))
    controls = path.control.values[: len(noise), 0]
    np.testing.assert_allclose(controls, np.clip(np.random.RandomState(0).rand() + noise, -2, 2), atol=1e-5)
