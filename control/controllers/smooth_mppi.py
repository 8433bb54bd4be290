"""Smooth MPPI (Kim et al., Smooth MPPI without Smoothing): sample the controls' rates, and integrate them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.controllers.base import Controller, Decision, sample_controls
from mppilab.control.controllers.knots import Interpolation, Spline, along_horizon
from mppilab.control.controllers.mppi import ControlCost, averaged, coupled_cost
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Horizon, NonNegative, Positive, Rollouts
from mppilab.control.system import System


class Memory(NamedTuple):
    plan: Array
    applied: Array  # the control of the step before


def roughness(applied: Array, controls: Array) -> Array:
    """Σ ‖aₜ − aₜ₋₁‖² of each sequence, from the control last applied."""
    first = jnp.sum((controls[0] - applied[:, None]) ** 2, axis=0)
    return first + jnp.sum((controls[1:] - controls[:-1]) ** 2, axis=(0, 1))


def smooth_mppi(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    temperature: Positive = 1.0,
    lambda0: NonNegative = 1.0,
    control_cost: ControlCost = "quadratic",
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
    smoothness_weight: NonNegative = 1.0,
    rate_scale: Positive = 0.5,
) -> Controller:
    """MPPI whose noise is in the change from each step to the next, with a cost on that change.

    This is Smooth MPPI (Kim et al.).

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each step.
        horizon: The length of a sequence, in control steps.
        temperature: λ, in units of cost. A sequence with cost J has the weight exp(−J/λ), so a lower one is greedier.
        lambda0: λ₀, the weight of the quadratic control cost, which is λ₀/2 · vᵀ Σ⁻¹ v for the sampling covariance Σ.
        control_cost: What a sampled control v adds to the cost: "quadratic" as above, "importance" for λ uᵀ Σ⁻¹ (v − u)
            with the planned control u, or "none". Controls are measured from the nominal one. Both costs treat the
            steps as independent, also where the samples' steps are not.
        knots: How many values hold the plan, from 1 to `horizon`, with a spline between them. None means one for each
            step.
        interpolation: The spline between the knots: "hold", "linear" or "cubic".
        smoothness_weight: The weight of Σ ‖uₜ − uₜ₋₁‖² in a sequence's cost.
        rate_scale: The standard deviation of the change from each step (or knot) to the next, as a multiple of the
            sampling one.

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    spline = Spline(system, horizon, knots, interpolation)

    def step(memory: Memory, x: Array, covariance: Array, noise: Array) -> Decision:
        plan, applied = memory
        samples = sample_controls(system, plan, covariance, along_horizon(np.tri(len(plan)), rate_scale * noise))
        controls = spline.at_steps(samples)
        penalty = coupled_cost(control_cost, covariance, lambda0, temperature, system)
        costs = rollout_costs(system, x, controls, penalty, spline.at_steps(plan))
        costs += smoothness_weight * roughness(applied, controls)
        plan, effective, nonfinite = averaged(costs, temperature, samples)
        return Decision(plan[0], Memory(spline.shifted(plan), plan[0]), effective, nonfinite)

    def init() -> Memory:
        plan = spline.first_plan()
        return Memory(plan, plan[0])

    return Controller(init, step, (*spline.shape, rollouts))
