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
    """MPPI on samples with the same covariance and heavier tails.

    This is log-MPPI (Mohamed et al.). Each normal draw is multiplied by a log-normal one.

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each step.
        horizon: The length of a sequence, in control steps.
        temperature: λ, in units of cost. A sequence with cost J has the weight exp(−J/λ), so a lower one is greedier.
        lambda0: λ₀, the weight of the quadratic control cost, which is λ₀/2 · vᵀ Σ⁻¹ v for the sampling covariance Σ.
        control_cost: What a sampled control v adds to the cost: "quadratic" as above, "importance" for λ uᵀ Σ⁻¹ (v − u)
            with the planned control u, or "none". Controls are measured from the nominal one. Both costs treat the
            steps as independent, also where the samples' steps are not.
        noise_correlation: The correlation between the noise of consecutive steps (or knots), from 0 to below 1. None
            means independent noise.
        knots: How many values hold the plan, from 1 to `horizon`, with a spline between them. None means one for each
            step.
        interpolation: The spline between the knots: "hold", "linear" or "cubic".
        log_std: The standard deviation of the factor's logarithm. 0 gives normal noise.

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    plain = mppi(system, rollouts, horizon, temperature, lambda0, control_cost, noise_correlation, knots, interpolation)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        return plain.step(plan, x, covariance, normal_log_normal(noise[0], noise[1], log_std))

    return Controller(plain.init, step, (2, *plain.noise_shape))
