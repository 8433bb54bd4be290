from dataclasses import replace

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy import linalg

from mppilab.control import (
    Agent,
    Controller,
    Decision,
    System,
    cem,
    lqr,
    mppi,
    pendulum,
    predictive_sampling,
    sample_controls,
    uav,
    ugv,
)
from mppilab.control.controllers.coloured import coloured
from mppilab.control.policy import explore

COVARIANCE = np.array([[0.5, 0.2], [0.2, 0.3]], np.float32)
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
Q, R = np.diag([2.0, 0.5]), np.array([[0.3]])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def linear_system(**changes):
    system = System(
        dynamics=lambda x, u: A @ x + B @ u, cost=lambda x, u: x @ Q @ x, start=[1, 0], control_limits=[100]
    )
    return replace(system, **changes)


@pytest.mark.parametrize(
    ("build", "x", "control_cost"),
    [
        (uav, (-2.9, -2.1, 0.9, 0.4), "quadratic"),
        (uav, (3, 3, 1, 0), "importance"),
        (ugv, (-1, -0.4, 1.5, 0.2), "none"),
    ],
)
def test_one_step_matches_plain_numpy(build, x, control_cost):
    plan, noise = 0.3 * normal(15, 2, seed=1), normal(15, 2, 128)
    step = jax.jit(mppi(build(), temperature=5.0, control_cost=control_cost).step)
    decision = step(plan, np.array(x, np.float32), COVARIANCE, noise)
    vehicle = reference.VEHICLES[build.__name__]
    expected, weights = reference.mppi_step(
        vehicle, np.array(x), plan, COVARIANCE, noise.swapaxes(1, 2), control_cost, 5
    )
    np.testing.assert_allclose(decision.control, expected[0], atol=2e-4)
    np.testing.assert_allclose(decision.memory, [*expected[1:], [0, 0]], atol=2e-4)
    assert decision.effective_samples == pytest.approx(1 / np.sum(weights**2), rel=1e-3)


def test_a_flat_cost_causes_no_drift():
    controller = mppi(linear_system(cost=lambda x, u: 7.0), rollouts=64, horizon=3, control_cost="none")
    step = jax.jit(jax.vmap(controller.step, (None, None, None, 0)))
    decisions = step(np.full((3, 1), 0.4), np.zeros(2), np.eye(1), normal(2000, 3, 1, 64))
    assert abs(decisions.control.mean() - 0.4) < 4 / np.sqrt(2000 * 64)
    np.testing.assert_allclose(decisions.effective_samples, 64, rtol=1e-5)


@pytest.mark.parametrize("build", [mppi, predictive_sampling, cem])
def test_non_finite_costs_do_not_reach_the_control(build):
    def cost(x, u):  # x[1] scales every rollout's cost; only controls near zero have a finite one
        return x[1] * jnp.select([u[0] > 1, u[0] > 0.5, u[0] < -0.5], [jnp.nan, jnp.inf, -jnp.inf], u[0] ** 2)

    controller = build(linear_system(dynamics=lambda x, u: x, cost=cost), rollouts=64, horizon=1)
    step, noise = jax.jit(controller.step), normal(*controller.noise_shape)
    decision = step(controller.init(), np.ones(2), np.eye(1), noise)
    assert abs(decision.control[0]) <= 0.5
    assert decision.nonfinite_rollouts >= np.sum(np.abs(noise.ravel()[1:64]) > 0.5)
    assert np.isnan(step(controller.init(), np.array([1, np.nan]), np.eye(1), noise).control[0])


def test_mppi_approaches_the_riccati_solution_as_rollouts_grow():
    """With the importance cost, MPPI estimates the optimum for R = λ Σ⁻¹ / 2."""
    horizon, x, value = 6, np.array([1.0, -0.2]), Q
    for _ in range(horizon):
        gain = np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A)
        value = Q + A.T @ value @ (A - B @ gain)
    errors = []
    for rollouts in (128, 2048, 32768):
        controller = mppi(linear_system(), rollouts, horizon, control_cost="importance")
        step = jax.jit(jax.vmap(controller.step, (None, None, None, 0)))
        controls = step(np.full((horizon, 1), 0.2), x, 0.5 / R, normal(40, *controller.noise_shape)).control
        errors.append(np.sqrt(np.mean((controls + gain @ x) ** 2)))
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2]
    assert errors[2] < 0.05 * abs(gain @ x)[0]


def test_lqr_has_scipys_gain():
    controller = lqr(linear_system(cost=lambda x, u: x @ Q @ x + u @ R @ u), control_weight=0.0)
    value = linalg.solve_discrete_are(A, B, Q, R)
    gain, x = np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A), np.array([0.7, -1.1])
    np.testing.assert_allclose(controller.step(jax.jit(controller.init)(), x, None, None).control, -gain @ x, rtol=1e-3)


def bowl():
    return linear_system(cost=lambda x, u: (u[0] - 1.3) ** 2)


def test_predictive_sampling_takes_the_cheapest_sample_or_keeps_its_plan():
    step, noise = jax.jit(predictive_sampling(bowl(), rollouts=40, horizon=1).step), normal(1, 1, 40)
    best = min(noise.ravel()[1:], key=lambda u: abs(u - 1.3))
    assert step(np.zeros((1, 1)), np.zeros(2), np.eye(1), noise).control[0] == pytest.approx(best)
    assert step(np.full((1, 1), 1.3), np.zeros(2), np.eye(1), noise).control[0] == pytest.approx(1.3)


def test_the_cross_entropy_method_refits_to_its_elites():
    noise, mean, std = normal(3, 1, 1, 80), 0.0, 2.0
    for draws in noise.reshape(3, 80):
        elites = sorted(mean + std * draws, key=lambda u: abs(u - 1.3))[:10]
        mean, std = np.mean(elites), np.std(elites)
    step = jax.jit(cem(bowl(), rollouts=80, horizon=1).step)
    assert step(np.zeros((1, 1)), np.zeros(2), 4 * np.eye(1), noise).control[0] == pytest.approx(mean, abs=1e-5)


def test_samples_have_the_plans_mean_and_the_given_covariance():
    samples = np.asarray(sample_controls(uav(), jnp.array([[0.2, -0.1]]), COVARIANCE, normal(1, 2, 200_000)))[0]
    np.testing.assert_allclose(samples.mean(axis=1), [0.2, -0.1], atol=0.007)
    np.testing.assert_allclose(np.cov(samples), COVARIANCE, atol=0.007)


def test_coloured_noise_has_unit_variance_and_geometric_correlation():
    noise = np.asarray(coloured(normal(5, 200_000), 0.7))
    np.testing.assert_allclose(np.cov(noise), linalg.toeplitz(0.7 ** np.arange(5)), atol=0.012)


def test_exploration_scales_and_adds():
    terms = {"scale": 2.0, "floor_std": 0.1, "obstacle_std": 0.5, "obstacle_range": 2.0}
    np.testing.assert_allclose(
        explore(COVARIANCE, 2.0, terms), 4 * COVARIANCE + (0.01 + 0.25 / np.e) * np.eye(2), rtol=1e-6
    )
    np.testing.assert_array_equal(explore(COVARIANCE, 0.0, {}), COVARIANCE)


def test_a_disturbance_of_another_size_maps_through_the_controls():
    covariance = System.control_covariance(linear_system(disturbance=np.eye(2)), jnp.zeros(2), COVARIANCE)
    np.testing.assert_allclose(covariance, np.linalg.pinv(B) @ COVARIANCE @ np.linalg.pinv(B).T, rtol=1e-4)
    chosen = linear_system(disturbance=np.eye(2), to_control=[[0, 2]])
    np.testing.assert_allclose(chosen.control_covariance(jnp.zeros(2), COVARIANCE), [[1.2]], rtol=1e-6)


def test_the_pendulum_is_gymnasiums_step_for_step():
    world, system = gymnasium.make("Pendulum-v1").unwrapped, pendulum()
    world.reset(seed=3)
    dynamics, cost, speeds = jax.jit(system.dynamics), jax.jit(system.cost), []
    for _ in range(300):
        x = world.state.copy()
        u = np.array([2.0 if x[1] > 0 else -1.5], np.float32)  # pumps energy in, up to the speed limit
        reward = world.step(u)[1]
        np.testing.assert_allclose(dynamics(x, u), world.state, atol=2e-5)
        assert cost(x, u) == pytest.approx(-reward, abs=1e-3)
        speeds.append(abs(world.state[1]))
    assert max(speeds) == 8


def test_an_agent_swings_the_real_pendulum_up():
    world, system = gymnasium.make("Pendulum-v1").unwrapped, pendulum()
    world.reset(seed=0)
    world.state = np.array([np.pi, 0.0])
    agent = Agent(system, mppi(system, horizon=25, lambda0=0.0), covariance="fixed", fixed_std=1.0)
    heights = [world.step(agent.act(world.state))[0][0] for _ in range(200)]
    assert min(heights[-40:]) > 0.97


def test_an_agent_learns_from_the_states_it_is_shown():
    agent, generator = Agent(uav()), np.random.default_rng(0)
    x, field = np.array([-4.0, -4, 0, 0]), np.tile(0.0625 * np.eye(2), (10, 10, 1, 1))
    u = agent.act(x)
    for k in range(20):
        w, cell = generator.normal(0, 0.5, 2), tuple(np.floor(x[:2] + 5).astype(int))
        x = reference.Uav.move(x, u / 2) + 0.1 * np.concatenate([[0, 0], w])
        u, field = agent.act(x, applied=u / 2), reference.estimator_step(field, cell, w, 60 / (k + 62))
    np.testing.assert_allclose(agent.estimate, field, atol=1e-4)
    with pytest.raises(ValueError, match="4 finite numbers"):
        agent.act([0, np.nan, 0, 0])


@pytest.mark.parametrize("build", [mppi, predictive_sampling, cem])
def test_plans_begin_and_end_at_the_nominal_control(build):
    controller = build(linear_system(nominal_control=[4.0]), rollouts=16, horizon=3)
    np.testing.assert_array_equal(controller.init(), [[4]] * 3)
    decision = jax.jit(controller.step)(np.ones((3, 1)), np.zeros(2), np.zeros((1, 1)), normal(*controller.noise_shape))
    np.testing.assert_allclose(decision.memory, [[1], [1], [4]])


@pytest.mark.parametrize("control_cost", ["quadratic", "importance"])
def test_the_control_cost_is_centred_on_the_nominal_control(control_cost):
    controls = []
    for trim in (0.0, 5.0):
        system = linear_system(dynamics=lambda x, u, trim=trim: A @ x + B @ (u - trim), nominal_control=[trim])
        step = jax.jit(mppi(system, horizon=4, control_cost=control_cost).step)
        controls.append(step(np.full((4, 1), trim + 0.3), np.ones(2), np.eye(1), normal(4, 1, 128)).control - trim)
    np.testing.assert_allclose(*controls, atol=1e-4)


def two_controls(**changes):
    system = System(
        dynamics=lambda x, u: x + 0.1 * u, cost=lambda x, u: 50 * x @ x, start=[1, 1], control_limits=[5, 5]
    )
    return replace(system, **changes)


def test_each_control_has_its_own_std_and_zero_holds_it():
    def spread(system):
        return Controller(lambda: (), lambda memory, x, covariance, noise: Decision(jnp.diagonal(covariance), memory))

    system = two_controls(nominal_control=[0, 0.7])
    np.testing.assert_allclose(
        Agent(system, spread(system), covariance="fixed", fixed_std=[2, 0.5]).act([1, 1]), [4, 0.25]
    )
    held = Agent(system, mppi(system, horizon=3), covariance="fixed", fixed_std=[1, 0], exploration={"floor_std": 0.1})
    controls = np.array([held.act([1, 1]) for _ in range(5)])
    assert controls[:, 0].max() < -0.5
    np.testing.assert_allclose(controls[:, 1], 0.7, rtol=1e-6)


@pytest.mark.parametrize("build", [mppi, lqr])
def test_equal_limits_lock_a_control(build):
    system = two_controls(
        control_limits=[5, [0.3, 0.3]], dynamics=lambda x, u: jnp.array([x[0] + 0.1 * u[0], 0.5 * x[1] + u[1]])
    )
    agent, x = Agent(system, build(system), covariance="fixed", fixed_std=2), np.ones(2)
    for _ in range(20):
        x = system.dynamics(x, u := agent.act(x))
        assert u[1] == np.float32(0.3)
    assert abs(x[0]) < 0.3


def test_an_agent_keeps_the_time_and_goes_the_short_way_round():
    system = two_controls(cost=lambda x, u, t: 500 * (x[0] - t) ** 2 + 50 * x[1] ** 2, dt=0.1)
    agent, x = Agent(system, mppi(system, horizon=2), covariance="fixed", fixed_std=1), np.zeros(2)
    for _ in range(2):
        agent.reset()
        for _ in range(30):
            x = system.dynamics(x, agent.act(x))
        assert x[0] == pytest.approx(3, abs=0.15)
    assert agent.act(x, t=-9)[0] < 0

    system = two_controls(angles=[0], target=[3.1, 0], grid=1)
    agent = Agent(system, lqr(system))
    u = agent.act([-3.1, 0])
    assert u[0] == pytest.approx(-10 * (2 * np.pi - 6.2), rel=0.05)
    agent.act([-3.1 + 0.1 * u[0] + 2 * np.pi, 0])
    assert agent.estimate.max() < 0.0625
