"""The cross-entropy method (Rubinstein 1999): refit a Gaussian to the cheapest samples, a few times."""

from typing import Annotated

import jax.numpy as jnp
from annotated_types import Gt, Le
from jax import Array, lax

from mppilab.control.controllers.base import (
    Controller,
    Decision,
    clip_controls,
    finite_costs,
    first_plan,
    shifted,
    weighted_plan,
)
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Count, Horizon, Rollouts
from mppilab.control.system import System
from mppilab.control.tuned.lanes import kth_smallest


def cem(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    iterations: Count = 3,
    elite_fraction: Annotated[float, Gt(0), Le(1)] = 0.125,
) -> Controller:
    """Refits a diagonal Gaussian to the elite samples. Each iteration draws `rollouts` sequences."""
    elites = jnp.maximum(jnp.round(elite_fraction * rollouts).astype(jnp.int32), 1)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        def refit(fit: tuple[Array, Array], draws: Array) -> tuple[tuple[Array, Array], Array]:
            mean, spread = fit
            controls = clip_controls(system, mean[..., None] + spread[..., None] * draws)
            costs, nonfinite = finite_costs(rollout_costs(system, x, controls))
            elite = jnp.where((costs <= kth_smallest(costs, elites)) & jnp.isfinite(costs), 1.0, 0.0)
            mean = weighted_plan(elite, controls)
            return (mean, jnp.sqrt(weighted_plan(elite, (controls - mean[..., None]) ** 2))), nonfinite

        spread = jnp.broadcast_to(jnp.sqrt(jnp.diagonal(covariance)), plan.shape)
        (plan, _), nonfinite = lax.scan(refit, (plan, spread), noise)
        return Decision(plan[0], shifted(system, plan), nonfinite_rollouts=jnp.sum(nonfinite))

    shape = (horizon, system.control_size)
    return Controller(lambda: first_plan(system, horizon), step, (iterations, *shape, rollouts))
