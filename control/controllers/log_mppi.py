"""log-MPPI (Mohamed et al., Autonomous Navigation of AGVs in Unknown Cluttered Environments)."""

import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.controllers.knots import Interpolation
from mppilab.control.controllers.mppi import ControlCost, mppi
from mppilab.control.parameters import Fraction, Horizon, NonNegative, Positive, Rollouts
from mppilab.control.system import System


def normal_log_normal(normal: Array, other: Array, log_std: float) -> Array:
    """X exp(Y), with Y's mean at −log_std² so that the variance is 1. The kurtosis is 3 exp(4 log_std²)."""
    return normal * jnp.exp(log_std * other - log_std**2)


def log_mppi(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    temperature: Positive = 1.0,
    lambda0: NonNegative = 1.0,
    control_cost: ControlCost = "quadratic",
    noise_correlation: Fraction | None = None,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
    log_std: NonNegative = 0.5,
) -> Controller:
    """MPPI on samples with the same covariance and heavier tails."""
    plain = mppi(system, rollouts, horizon, temperature, lambda0, control_cost, noise_correlation, knots, interpolation)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        return plain.step(plan, x, covariance, normal_log_normal(noise[0], noise[1], log_std))

    return Controller(plain.init, step, (2, *plain.noise_shape))
