"""Predictive sampling (Howell et al. 2022): follow the best of the samples and the current plan."""

import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import Controller, Decision, cheapest, finite_costs, sample_controls
from mppilab.control.controllers.knots import Interpolation, Spline
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Horizon, Rollouts
from mppilab.control.system import System


def predictive_sampling(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
) -> Controller:
    """Follows the cheapest sampled sequence. Rollout 0 is the current plan itself.

    This is predictive sampling (Howell et al. 2022).

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each step.
        horizon: The length of a sequence, in control steps.
        knots: How many values hold the plan, from 1 to `horizon`, with a spline between them. None means one for each
            step.
        interpolation: The spline between the knots: "hold", "linear" or "cubic".

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    spline = Spline(system, horizon, knots, interpolation)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        samples = sample_controls(system, plan, covariance, jnp.where(jnp.arange(rollouts) == 0, 0, noise))
        costs, nonfinite = finite_costs(rollout_costs(system, x, spline.at_steps(samples)))
        plan = cheapest(costs, samples)
        return Decision(plan[0], spline.shifted(plan), nonfinite_rollouts=nonfinite)

    return Controller(spline.first_plan, step, (*spline.shape, rollouts))
