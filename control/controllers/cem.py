"""The cross-entropy method (Rubinstein 1999): refit a Gaussian to the cheapest samples, a few times."""

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.base import Controller, Decision, clip_controls, finite_costs, weighted_plan
from mppilab.control.controllers.knots import Interpolation, Spline
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Count, Horizon, Rollouts, Share
from mppilab.control.system import System
from mppilab.control.tuned.lanes import kth_smallest


def elite_count(elite_fraction: float, rollouts: int) -> Array:
    return jnp.maximum(jnp.round(elite_fraction * rollouts).astype(jnp.int32), 1)


def fit_to_elites(samples: Array, costs: Array, elites: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the cheapest samples."""
    elite = jnp.where((costs <= kth_smallest(costs, elites)) & jnp.isfinite(costs), 1.0, 0.0)
    mean = weighted_plan(elite, samples)
    return mean, jnp.sqrt(weighted_plan(elite, (samples - mean[..., None]) ** 2))


def cem(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    iterations: Count = 3,
    elite_fraction: Share = 0.125,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
) -> Controller:
    """Refits a diagonal Gaussian to the elite samples. Each iteration draws `rollouts` sequences.

    This is the cross-entropy method (Rubinstein 1999). Each step starts from the sampling covariance's diagonal, and
    applies the first control of the last mean.

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each iteration.
        horizon: The length of a sequence, in control steps.
        iterations: How many times the plan is sampled and improved in each step.
        elite_fraction: The share of the samples, cheapest first, to which the Gaussian is fitted.
        knots: How many values hold the plan, from 1 to `horizon`, with a spline between them. None means one for each
            step.
        interpolation: The spline between the knots: "hold", "linear" or "cubic".

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    spline, elites = Spline(system, horizon, knots, interpolation), elite_count(elite_fraction, rollouts)

    def step(plan: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        def refit(fit: tuple[Array, Array], draws: Array) -> tuple[tuple[Array, Array], Array]:
            mean, spread = fit
            samples = clip_controls(system, mean[..., None] + spread[..., None] * draws)
            costs, nonfinite = finite_costs(rollout_costs(system, x, spline.at_steps(samples)))
            return fit_to_elites(samples, costs, elites), nonfinite

        spread = jnp.broadcast_to(jnp.sqrt(jnp.diagonal(covariance)), plan.shape)
        (plan, _), nonfinite = lax.scan(refit, (plan, spread), noise)
        return Decision(plan[0], spline.shifted(plan), nonfinite_rollouts=jnp.sum(nonfinite))

    return Controller(spline.first_plan, step, (iterations, *spline.shape, rollouts))
