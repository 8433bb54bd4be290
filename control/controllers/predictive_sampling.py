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
    """Follows the cheapest sampled sequence. Rollout 0 is the current plan itself."""
    spline = Spline(system, horizon, knots, interpolation)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        samples = sample_controls(system, plan, covariance, jnp.where(jnp.arange(rollouts) == 0, 0, noise))
        costs, nonfinite = finite_costs(rollout_costs(system, x, spline.at_steps(samples)))
        plan = cheapest(costs, samples)
        return Decision(plan[0], spline.shifted(plan), nonfinite_rollouts=nonfinite)

    return Controller(spline.first_plan, step, (*spline.shape, rollouts))
