"""Predictive sampling (Howell et al. 2022): follow the best of the samples and the current plan."""

import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import (
    Controller,
    Decision,
    finite_costs,
    first_plan,
    sample_controls,
    shifted,
    weighted_plan,
)
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Horizon, Rollouts
from mppilab.control.system import System


def predictive_sampling(system: System, rollouts: Rollouts = 128, horizon: Horizon = 15) -> Controller:
    """Follows the cheapest sampled sequence. Rollout 0 is the current plan itself."""

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        order = jnp.arange(rollouts)
        controls = sample_controls(system, plan, covariance, jnp.where(order == 0, 0, noise))
        costs, nonfinite = finite_costs(rollout_costs(system, x, controls))
        best = jnp.min(jnp.where(costs == jnp.min(costs), order, rollouts))
        plan = weighted_plan(jnp.where((order == best) & jnp.isfinite(costs), 1.0, 0.0), controls)
        return Decision(plan[0], shifted(system, plan), nonfinite_rollouts=nonfinite)

    shape = (horizon, system.control_size)
    return Controller(lambda: first_plan(system, horizon), step, (*shape, rollouts))
