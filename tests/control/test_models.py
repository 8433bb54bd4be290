"""`controller.models`: each sample scored on several drawn models."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import simulate
from scipy import stats

from mppilab.control.controllers.mismatch.models import risk_of
from mppilab.study import InputError
from mppilab.study.spec.load import load_study

# One step of x' = gain · u under the cost x', so a sample's cost on a model is its gain times the control.
TASK = """
import dataclasses
import jax.numpy as jnp
from mppilab.control import Controller, Decision, System, plain_python, rollout_costs

def lever(gain=1.0, name="lever"):
    return System(
        dynamics=lambda x, u: gain * u, cost=lambda x, u: x[0], start=[0], control_limits=[1], noise={"std": 0},
        max_steps=1, metrics={"true_gain": lambda x, u: x[0]},
    )

def probe(system):
    doubled = dataclasses.replace(system, cost=lambda x, u: 2 * x[0])

    def step(memory, x, *_):
        up, down = rollout_costs(system, x, jnp.array([[[1.0, -1.0]]]))
        own = rollout_costs(doubled, x, jnp.ones((1, 1, 1)))[0]
        return Decision(jnp.ones(1), memory, metrics={"up": up, "down": down, "own": own})
    return Controller(lambda: (), step)

def other_dynamics(system):
    return probe(dataclasses.replace(system, dynamics=lambda x, u: u))

def own(system, models=1.0):
    return Controller(lambda: (), lambda memory, *_: Decision(jnp.zeros(1) + models, memory))

@plain_python
def in_numpy(system):
    return lambda x, t: 0
"""
GAIN = {"gain": {"uniform": [1, 3]}}


def spec(folder, controller, models):
    (folder / "task.py").write_text(TASK)
    kind = controller if controller in ("lqr", "mppi") else f"{folder}/task.py:{controller}"
    return {"environment": f"{folder}/task.py:lever", "controller": {"kind": kind, "models": models}}


@pytest.mark.parametrize("count", [1, 7, 10, 25])
def test_each_risk_is_what_sorting_gives(count):
    costs = np.random.default_rng(count).integers(0, 9, (count, 6)).astype(np.float32)  # with ties
    costs[count // 2, 0] = np.nan
    tenths = np.sort(np.repeat(costs, 10, axis=0), axis=0)[-count:]
    for risk, expected in {"mean": costs.mean(0), "worst": costs.max(0), "cvar90": tenths.mean(0)}.items():
        np.testing.assert_allclose(risk_of(lambda row: row, jnp.asarray(costs), count, risk, 6), expected, rtol=1e-6)


def test_the_models_follow_their_law_and_know_nothing_of_the_plant(tmp_path):
    study = spec(tmp_path, "probe", {"count": 4, "risk": "worst", "parameters": GAIN}) | {"plant.parameters": GAIN}
    found = {name: values[0] for name, values in simulate(study, 2000).items()}
    # Pushing up is worst on the largest of the four gains, and pushing down on the smallest.
    assert stats.kstest((found["up"] - 1) / 2, stats.beta(4, 1).cdf).pvalue > 0.001
    assert stats.kstest((-found["down"] - 1) / 2, stats.beta(1, 4).cdf).pvalue > 0.001
    assert stats.kstest(found["true_gain"], stats.uniform(1, 2).cdf).pvalue > 0.001
    assert np.abs(np.corrcoef([found["true_gain"], found["up"], found["down"]])[0, 1:]).max() < 0.08
    np.testing.assert_allclose(found["own"], 2 * found["up"], rtol=1e-6)


@pytest.mark.slow
def test_on_the_gpus_layout_copies_of_one_model_plan_as_that_model_does():
    task = {"environment": {"base": "pendulum", "max_steps": 3}, "plant.parameters.mass": 1.2}
    planner = {"rollouts": 16, "horizon": 4, "covariance": "fixed", "fixed_std": 1}
    expected = simulate(task | {"controller": planner, "environment.mass": 0.2}, 4)["control_effort"]
    models = {"count": 12, "risk": "cvar90", "parameters": {"mass": {"normal": [0.2, 0]}}}
    found = simulate(task | {"controller": planner | {"models": models}}, 4, 1 << 20)["control_effort"]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("controller", "models", "message"),
    [
        ("lqr", {"parameters": GAIN}, "scores none with rollout_costs"),
        ("in_numpy", {"parameters": GAIN}, "scores none with rollout_costs"),
        ("other_dynamics", {"parameters": GAIN}, "other dynamics of its own"),
        ("mppi", {"count": 4}, "parameters: is empty"),
        ("mppi", {"parameters": {"gian": 2}}, "Did you mean 'gain'"),
        ("mppi", {"parameters": {"name": "other"}}, "must be a number or a draw"),
        ("mppi", {"mass_scale": 2}, "is for a MuJoCo system"),
        ("mppi", {"risk": "cvar", "parameters": GAIN}, "cvar90"),
    ],
)
def test_models_that_could_not_take_effect_are_refused(tmp_path, controller, models, message):
    with pytest.raises(InputError, match=message):
        load_study(spec(tmp_path, controller, models))


@pytest.mark.slow
def test_a_controller_with_its_own_parameter_of_that_name_keeps_it(tmp_path):
    assert simulate(spec(tmp_path, "own", 0.5), 1)["true_gain"] == 0.5
