"""Knots and the published variants of MPPI and CEM, each against a step in plain NumPy."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, linalg, special, stats

from mppilab import control
from mppilab.control import Decision, System, cem, dial, icem, log_mppi, mppi, smooth_mppi, tube_mppi
from mppilab.control.clock import Moment, planning_at
from mppilab.control.controllers.coloured import power_law
from mppilab.control.controllers.knots import Spline
from mppilab.control.controllers.log_mppi import normal_log_normal

A, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.02, 0.05], [0.2, -0.1]])
COVARIANCE, NOMINAL, LIMIT = np.array([[0.5, 0.2], [0.2, 0.3]]), np.array([0.3, -0.1]), 1.5
X, NOW, HORIZON, ROLLOUTS = np.array([1.0, -0.5]), 0.7, 7, 48
SYSTEM = System(
    dynamics=lambda x, u: A @ x + B @ u,
    cost=lambda x, u, t: 5 * (x[0] - 0.2 * t) ** 2 + x[1] ** 2,
    dt=0.1,
    start=X,
    control_limits=[LIMIT, LIMIT],
    nominal_control=NOMINAL,
)
NEW = ["log_mppi", "smooth_mppi", "tube_mppi", "dial", "icem"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def stepper(controller):
    @jax.jit
    def step(memory, x, noise, covariance=COVARIANCE):
        with planning_at(Moment(NOW, "plain")):
            return controller.step(memory, x, jnp.asarray(covariance), noise)

    return step


def cost_of(sequence, x=X, coupled=False):
    cost = 0
    for k, u in enumerate(sequence, 1):
        x = A @ x + B @ u
        cost += 5 * (x[0] - 0.2 * (NOW + 0.1 * k)) ** 2 + x[1] ** 2
        cost += coupled * (u - NOMINAL) @ np.linalg.solve(COVARIANCE, u - NOMINAL) / 2
    return cost


def samples_of(plan, noise):
    """(rollouts, steps, controls)"""
    return np.clip(plan + noise.transpose(2, 0, 1) @ np.linalg.cholesky(COVARIANCE).T, -LIMIT, LIMIT)


def averaged(samples, costs, temperature=1.0):
    return np.tensordot(special.softmax(-np.array(costs) / temperature), samples, 1)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-4)


def later(plan, padding=NOMINAL):
    return np.vstack([plan[1:], padding])


def spline_of(knots, interpolation):
    """Of three knots, as a function of the step."""
    if interpolation == "hold":
        return lambda steps: knots[np.searchsorted([7 / 3, 14 / 3], steps)]
    if interpolation == "linear":
        return lambda steps: np.transpose([np.interp(steps, [0, 3, 6], each) for each in knots.T])
    return interpolate.CubicSpline([0, 3, 6], knots, bc_type="natural")


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_mppi_on_knots(interpolation):
    plan, noise = 0.5 * normal(3, 2, seed=1), normal(3, 2, ROLLOUTS)
    samples = samples_of(plan, noise)
    sequences = [spline_of(each, interpolation)(np.arange(HORIZON)).clip(-LIMIT, LIMIT) for each in samples]
    new = averaged(samples, [cost_of(each, coupled=True) for each in sequences])
    decision = stepper(mppi(SYSTEM, ROLLOUTS, HORIZON, knots=3, interpolation=interpolation))(plan, X, noise)
    assert_close(decision.control, new[0])
    if interpolation == "hold":
        assert_close(decision.memory, (4 * new + 3 * later(new)) / 7)
    else:
        assert_close(decision.memory, [*spline_of(new, interpolation)([1, 4]), (2 * new[2] + NOMINAL) / 3])


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_a_knot_at_every_step_is_no_spline_and_fewer_are_smoother(interpolation):
    samples = 0.3 * normal(HORIZON, 2, 200)
    every = Spline(SYSTEM, HORIZON, HORIZON, interpolation)
    assert_close(jax.jit(every.at_steps)(samples), samples)
    assert_close(jax.jit(every.shifted)(samples[..., 0]), later(samples[..., 0]))
    for knots in (1, 2, 3):
        controls = jax.jit(Spline(SYSTEM, HORIZON, knots, interpolation).at_steps)(samples[:knots])
        assert np.mean(np.diff(controls, axis=0) ** 2) < 0.4 * np.mean(np.diff(samples, axis=0) ** 2)


def test_predictive_sampling_and_cem_on_knots():
    plan, noise = 0.5 * normal(3, 2, seed=1), normal(3, 2, ROLLOUTS)

    def ranked(samples):
        return samples[np.argsort([cost_of(spline_of(each, "linear")(np.arange(HORIZON))) for each in samples])]

    best = ranked(samples_of(plan, noise * (np.arange(ROLLOUTS) > 0)))[0]
    assert_close(stepper(control.predictive_sampling(SYSTEM, ROLLOUTS, HORIZON, 3))(plan, X, noise).control, best[0])
    elites = ranked(np.clip(plan + noise.transpose(2, 0, 1) * np.sqrt(np.diag(COVARIANCE)), -LIMIT, LIMIT))[:6]
    decision = stepper(cem(SYSTEM, ROLLOUTS, HORIZON, iterations=1, knots=3))(plan, X, noise[None])
    assert_close(decision.control, elites.mean(axis=0)[0])


def test_log_mppi_has_heavier_tails_at_the_same_variance():
    plan, noise = 0.5 * normal(HORIZON, 2, seed=1), normal(2, HORIZON, 2, ROLLOUTS)
    samples = samples_of(plan, noise[0] * np.exp(0.4 * noise[1]) / np.sqrt(stats.lognorm(0.4).moment(2)))
    new = averaged(samples, [cost_of(each, coupled=True) for each in samples])
    decision = stepper(log_mppi(SYSTEM, ROLLOUTS, HORIZON, log_std=0.4))(plan, X, noise)
    assert_close([decision.control, *decision.memory], [*new, NOMINAL])
    draws = np.asarray(normal_log_normal(*normal(2, 400_000), 0.4))
    assert (draws.var(), stats.kurtosis(draws, fisher=False)) == pytest.approx((1, 3 * np.exp(0.64)), rel=0.04)


def test_smooth_mppi_integrates_its_rates():
    controller = smooth_mppi(SYSTEM, ROLLOUTS, HORIZON, 3.0, smoothness_weight=0.4, rate_scale=0.3)
    plan, applied, noise = 0.5 * normal(HORIZON, 2, seed=1), np.array([0.2, 0.6]), normal(HORIZON, 2, ROLLOUTS)
    rates = np.diff([applied, *plan], axis=0) + 0.3 * noise.transpose(2, 0, 1) @ np.linalg.cholesky(COVARIANCE).T
    samples = np.clip(applied + np.cumsum(rates, axis=1), -LIMIT, LIMIT)
    costs = [cost_of(each, coupled=True) + 0.4 * np.sum(np.diff([applied, *each], axis=0) ** 2) for each in samples]
    new, decision = averaged(samples, costs, 3), stepper(controller)(type(controller.init())(plan, applied), X, noise)
    assert_close([decision.control, *decision.memory.plan], [*new, NOMINAL])
    assert_close(decision.memory.applied, decision.control)


def closed_loop(controller, steps=150):
    step, memory, x, controls = stepper(controller), controller.init(), X, []
    for noise in normal(steps, *controller.noise_shape):
        u, memory, _, _ = step(memory, x, noise)
        x = A @ x + B @ np.asarray(u)
        controls.append(u)
    return np.array(controls), x


def test_smooth_mppi_is_smoother_than_mppi_and_gets_there():
    (plain, _), (smooth, x) = (
        closed_loop(build(SYSTEM, ROLLOUTS, HORIZON, control_cost="none")) for build in (mppi, smooth_mppi)
    )
    assert np.mean(np.diff(smooth, axis=0) ** 2) < 0.5 * np.mean(np.diff(plain, axis=0) ** 2)
    assert abs(x[0] - 0.2) < 0.3


def test_the_tube_ignores_a_kick_and_takes_a_gift():
    controller = tube_mppi(SYSTEM, ROLLOUTS, 40, 20.0, reset_threshold=1.0, tracking_weight=10.0)
    step, noise, plan = stepper(controller), normal(40, 2, ROLLOUTS), 0.2 * normal(40, 2, seed=1)
    memory, samples = type(controller.init())(plan, X, np.ones(2)), samples_of(plan, noise)
    value = linalg.solve_discrete_are(A, B, 10 * np.eye(2), np.eye(2))
    gain = np.linalg.solve(np.eye(2) + B.T @ value @ B, B.T @ value @ A)
    for push, resets in (([2.0, 0.5], False), ([-0.5, 0.2], True)):
        z = X + resets * np.array(push)
        new, decision = (
            averaged(samples, [cost_of(each, z, True) for each in samples], 20),
            step(memory, X + push, noise),
        )
        np.testing.assert_allclose(decision.control, new[0] - gain @ (X + push - z), atol=2e-3)
        assert_close(decision.memory.nominal_state, A @ z + B @ new[0])
        assert_close(decision.memory.plan, later(new))
        assert decision.metrics["tube_resets"] == resets
        assert decision.metrics["tube_distance"] == pytest.approx(np.linalg.norm(X + push - z))
    assert step(controller.init(), 9 * X, noise).metrics["tube_resets"]


def test_the_tube_sees_what_no_control_can_move_as_it_is():
    def dynamics(x, u):  # a cart, and something else that moves
        return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0], x[2] + 1])

    system = System(dynamics=dynamics, cost=lambda x, u: x @ x, start=[0, 0, 0], control_limits=[1, 1])
    controller = tube_mppi(system, ROLLOUTS, HORIZON)
    step, noise = stepper(controller), normal(*controller.noise_shape)
    memory = step(controller.init(), np.zeros(3), noise).memory
    z = memory.nominal_state
    decision = step(memory, z + np.array([3, 0, 5]), noise)
    assert decision.metrics["tube_distance"] == pytest.approx(3)
    assert_close(decision.memory.nominal_state[::2], [z[0] + 0.1 * z[1], z[2] + 6])


def test_dial_anneals_and_ignores_the_scale_of_the_cost():
    plan = new = 0.5 * normal(HORIZON, 2, seed=1)
    noise = normal(3, HORIZON, 2, ROLLOUTS)
    for i, draws in enumerate(noise * (np.arange(ROLLOUTS) > 0)):
        samples = samples_of(new, 0.6**i * 0.8 ** (HORIZON - np.arange(1, HORIZON + 1))[:, None, None] * draws)
        new = averaged(samples, stats.zscore([cost_of(each) for each in samples]), 0.3)
    huge = System(**vars(SYSTEM) | {"cost": lambda x, u, t: 1e25 * SYSTEM.cost(x, u, t)})
    for system in (SYSTEM, huge):
        decision = stepper(dial(system, ROLLOUTS, HORIZON, 0.3, 3, 0.6, 0.8))(plan, X, noise)
        assert_close([decision.control, *decision.memory], [*new, NOMINAL])


@pytest.mark.parametrize("size", [1, 8, 15])
def test_power_law_noise_has_unit_variance_and_its_spectrum(size):
    covariance = np.asarray(power_law(size, 2.5) @ power_law(size, 2.5).T)
    spectrum = np.maximum(np.abs(np.fft.fftfreq(size)), 1 / size) ** -2.5
    assert_close(covariance, linalg.circulant(np.fft.ifft(spectrum / spectrum.mean()).real))


def test_icem_keeps_elites_from_step_to_step_and_applies_the_best():
    controller = icem(SYSTEM, ROLLOUTS, HORIZON, 2, 0.25, 1.5, 0.25, 0.2)
    step, memory, colour = stepper(controller), controller.init(), np.asarray(power_law(HORIZON, 1.5))
    mean, kept = np.tile(NOMINAL, (HORIZON, 1)), {}
    for noise in normal(2, *controller.noise_shape):
        std = np.sqrt(np.diag(COVARIANCE))
        for is_last, draws in enumerate(noise):
            samples = [kept.get(j, mean + std * (colour @ draws[..., j])) for j in range(ROLLOUTS)]
            if is_last:
                samples[min(set(range(ROLLOUTS)) - set(kept))] = mean
            samples = np.clip(samples, -LIMIT, LIMIT)
            order = np.argsort([cost_of(each) for each in samples])
            mean, std = 0.2 * mean + 0.8 * samples[order[:12]].mean(0), 0.2 * std + 0.8 * samples[order[:12]].std(0)
            kept = {j: samples[j] for j in order[:3]}
        u, memory, _, _ = step(memory, X, noise)
        mean, kept = later(mean), {j: later(each) for j, each in kept.items()}
        assert_close([u, *memory.mean], [samples[order[0], 0], *mean])
        assert set(np.flatnonzero(memory.is_kept)) == set(kept)


@pytest.mark.parametrize("name", NEW)
def test_held_and_locked_controls_stay_and_non_finite_costs_do_no_harm(name):
    system = System(
        dynamics=lambda x, u: jnp.array([x[0] + 0.1 * jnp.sum(u), x[1]]),
        cost=lambda x, u: x[1] * jnp.where(u[0] > 0.8, jnp.nan, 50 * x[0] ** 2),
        start=[1, 1],
        control_limits=[5, 5, [0.4, 0.4]],
        nominal_control=[0, 0.7, 0],
    )
    controller = getattr(control, name)(system, ROLLOUTS, HORIZON, knots=4, interpolation="cubic")
    step, memory, x, covariance, dropped = stepper(controller), controller.init(), np.ones(2), np.diag([1.0, 0, 0]), 0
    for k, noise in enumerate(normal(30, *controller.noise_shape)):
        u, memory, _, nonfinite = step(memory, x, noise, covariance)
        np.testing.assert_allclose(u[1:], [0.7, 0.4], atol=1e-5)
        x, dropped = x + np.array([0.1 * np.sum(u) + (k == 10), 0]), dropped + nonfinite
    assert abs(x[0]) < 0.4 and dropped > 0
    assert np.isfinite(step(controller.init(), np.array([1.0, 0]), noise, covariance).control).all()  # a flat cost
    assert np.isnan(step(controller.init(), np.array([1, np.nan]), noise, covariance).control[0])


def test_a_decision_is_four_values_and_carries_its_metrics():
    decision = Decision(jnp.ones(2), (), metrics={"spread": 2.0})
    _, _, effective, nonfinite = decision
    assert np.isnan(effective) and nonfinite == 0 and Decision(*decision).metrics == {}
    passed = jax.jit(lambda each: each._replace(memory=1))(decision)
    for each in (passed, copy.deepcopy(decision), pickle.loads(pickle.dumps(decision))):
        assert isinstance(each, Decision) and each.metrics == {"spread": 2}
