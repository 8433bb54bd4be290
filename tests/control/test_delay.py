"""A planner that knows its commands act late."""

import numpy as np
import pytest
from helpers import simulate

from mppilab.control import Agent, mppi, running_mean, uav

# At rest until the first command arrives, so a late trial is a prompt one that begins later.
TASK = """
import jax.numpy as jnp
from mppilab.control import Controller, Decision, System, plain_python

def cart():
    return System(
        dynamics=lambda x, u: x + 0.2 * jnp.array([x[1], u[0]]), cost=lambda x, u: x @ x, dt=0.2,
        start=[1, 0], control_limits=[9], noise={"std": 0},
    )

def feedback(system):
    return Controller(lambda: (), lambda memory, x, *_: Decision(-4 * x[:1] - 3 * x[1:], memory))

@plain_python
def in_numpy(system):
    return lambda x, t: -4 * x[0] - 3 * x[1]

def own(system, delay=0):
    return Controller(lambda: (), lambda memory, x, *_: Decision(jnp.zeros(1) + delay * (x[1] == 0), memory))
"""


def spec(folder, controller, **keys):
    (folder / "task.py").write_text(TASK)
    return {"environment": f"{folder}/task.py:cart", "controller": f"{folder}/task.py:{controller}", **keys}


@pytest.mark.parametrize("controller", ["feedback", pytest.param("in_numpy", marks=pytest.mark.slow)])
def test_the_right_delay_recovers_the_prompt_result_and_a_wrong_one_does_not(tmp_path, controller):
    x = np.array([1.0, 0])
    for _ in range(6):
        x = x + 0.2 * np.array([x[1], -4 * x[0] - 3 * x[1]])
    late = {"plant.delay": 9, "environment.max_steps": 15, "sweep": {"controller.delay": [9, 3]}}
    right, wrong = simulate(spec(tmp_path, controller, **late), 1)["state"][:, 0]
    np.testing.assert_allclose(right, x, atol=1e-5)
    assert np.abs(wrong - x).max() > 0.1


@pytest.mark.slow
def test_a_controllers_own_parameter_of_that_name_keeps_its_meaning(tmp_path):
    found = simulate(spec(tmp_path, "own", **{"controller.delay": 2, "environment.max_steps": 3}), 1)
    np.testing.assert_allclose(found["state"][0, 0], [1.16, 0.4], atol=1e-6)


@pytest.mark.slow
def test_an_agent_predicts_and_learns_from_the_command_that_acted():
    system, paths = uav(), []
    for delay in (0, 2):
        agent = Agent(system, mppi(system), running_mean(system.cells, 2), covariance="fixed", delay=delay)
        x, queue, path = np.array([-4.0, -4, 0, 0]), [np.zeros(2)] * delay, []
        for _ in range(4 + delay):
            queue.append(agent.act(x))
            path.append(x := np.array(system.dynamics(x, queue.pop(0))))
        paths.append(path[delay:])
    np.testing.assert_allclose(*paths, atol=1e-4)
    agent, queue = Agent(system, estimator=running_mean(system.cells, 2), delay=2), [np.zeros(2)] * 2
    x = np.array([-4.5, -4.5, 0, 0])
    for _ in range(8):
        queue.append(agent.act(x))
        x = np.array(system.dynamics(x, queue.pop(0)))
    assert agent.estimate[0, 0].max() < 0.01  # there is no disturbance to find
