"""Model predictive path integral control (Williams, Aldrich and Theodorou 2017)."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import Controller, Decision, finite_costs, sample_controls, weighted_plan
from mppilab.control.controllers.coloured import coloured
from mppilab.control.controllers.knots import Interpolation, Spline
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.linalg import solve
from mppilab.control.parameters import Fraction, Horizon, NonNegative, Positive, Rollouts
from mppilab.control.system import System
from mppilab.control.tuned.gpu.one_pass import softmin_mean, suits_one_pass
from mppilab.control.tuned.lanes import lane_min, lane_sum

ControlCost = Literal["quadratic", "importance", "none"]


def coupled_cost(
    kind: str, covariance: Array, lambda0: float, temperature: float, system: System
) -> Callable[[Array, Array], Array] | None:
    """The cost of a sampled control v, given the planned one, under the coupling RᵀR = λ₀ Σ⁻¹.

    Controls are measured from the nominal one. A setpoint is measured from the plan instead, since no position of a
    servo costs more than another.
    """
    inverse, nominal = solve(covariance, jnp.eye(len(covariance))), system.nominal

    def offset(u: Array, planned: Array) -> Array:
        return u - system.at_setpoints(planned, nominal)

    if kind == "quadratic":
        half_weight = lambda0 / 2 * inverse
        return lambda v, planned: offset(v, planned) @ half_weight @ offset(v, planned)
    if kind == "importance":
        weight = temperature * inverse
        return lambda v, planned: offset(planned, planned) @ weight @ (v - planned)
    return None


def path_weights(costs: Array, temperature: float) -> Array:
    """exp(−J/λ), scaled so that the largest is 1."""
    return jnp.exp((lane_min(costs) - costs) / temperature)


def effective_samples(weights: Array) -> Array:
    return lane_sum(weights) ** 2 / lane_sum(weights**2)


def averaged(costs: Array, temperature: float, samples: Array) -> tuple[Array, Array, Array]:
    """The new plan, the effective count of samples, and the count whose cost is not finite."""
    if suits_one_pass(samples):
        return softmin_mean(costs, temperature, samples)
    costs, nonfinite = finite_costs(costs)
    weights = path_weights(costs, temperature)
    return weighted_plan(weights, samples), effective_samples(weights), nonfinite


def mppi(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    temperature: Positive = 1.0,
    lambda0: NonNegative = 1.0,
    control_cost: ControlCost = "quadratic",
    noise_correlation: Fraction | None = None,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
) -> Controller:
    """Averages sampled control sequences by their exponentiated cost.

    This is model predictive path integral control (Williams, Aldrich and Theodorou 2017). It applies the first control
    of the average, and the rest becomes the next step's plan.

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

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.

    Example:
        >>> from mppilab.control import mppi, pendulum
        >>> mppi(pendulum(), rollouts=256, horizon=20).noise_shape
        (20, 1, 256)
    """
    spline = Spline(system, horizon, knots, interpolation)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        if noise_correlation is not None:
            noise = coloured(noise, noise_correlation)
        samples = sample_controls(system, plan, covariance, noise)
        penalty = coupled_cost(control_cost, covariance, lambda0, temperature, system)
        costs = rollout_costs(system, x, spline.at_steps(samples), penalty, spline.at_steps(plan))
        plan, effective, nonfinite = averaged(costs, temperature, samples)
        return Decision(plan[0], spline.shifted(plan), effective, nonfinite)

    return Controller(spline.first_plan, step, (*spline.shape, rollouts))
