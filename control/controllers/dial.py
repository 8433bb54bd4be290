"""DIAL-MPC: MPPI iterated with ever less noise.

Xue et al., Full-Order Sampling-Based MPC for Torque-Level Locomotion Control via Diffusion-Style Annealing.
"""

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.base import Controller, Decision, finite_costs, sample_controls, weighted_plan
from mppilab.control.controllers.knots import Interpolation, Spline
from mppilab.control.controllers.mppi import effective_samples, path_weights
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Count, Horizon, Positive, Rollouts, Share
from mppilab.control.system import System


def standardised(costs: Array) -> Array:
    """The costs minus the lowest, divided by the standard deviation of the finite ones."""
    finite, above = jnp.isfinite(costs), costs - jnp.min(costs)
    span = jnp.max(jnp.where(finite, above, 0))
    scaled = above / jnp.where(span > 0, span, 1)  # or a large cost's square would overflow
    return scaled / jnp.where(span > 0, jnp.std(scaled, where=finite), 1)


def dial(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    temperature: Positive = 0.05,
    iterations: Count = 2,
    iteration_decay: Share = 0.5,
    horizon_decay: Share = 0.9,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
) -> Controller:
    """Anneals the noise over iterations, and towards the plan's start. Rollout 0 of each is the plan itself.

    This is DIAL-MPC (Xue et al.).

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each iteration.
        horizon: The length of a sequence, in control steps.
        temperature: λ, in standard deviations of the iteration's costs. A lower one is greedier.
        iterations: How many times the plan is sampled and improved in each step.
        iteration_decay: The factor on the noise's standard deviation from each iteration to the next.
        horizon_decay: The factor on the noise's standard deviation from each step (or knot) to the one before it. The
            last has the full noise.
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
        def improve(carry: tuple[Array, Array], draws: Array) -> tuple[tuple[Array, Array], tuple]:
            plan, scale = carry
            draws = jnp.where(jnp.arange(rollouts) == 0, 0, scale[:, None, None] * draws)
            samples = sample_controls(system, plan, covariance, draws)
            costs, nonfinite = finite_costs(rollout_costs(system, x, spline.at_steps(samples)))
            weights = path_weights(standardised(costs), temperature)
            return (weighted_plan(weights, samples), iteration_decay * scale), (effective_samples(weights), nonfinite)

        scale = horizon_decay ** jnp.arange(len(plan), dtype=jnp.float32)[::-1]
        (plan, _), (effective, nonfinite) = lax.scan(improve, (plan, scale), noise)
        return Decision(plan[0], spline.shifted(plan), jnp.mean(effective), jnp.sum(nonfinite))

    return Controller(spline.first_plan, step, (iterations, *spline.shape, rollouts))
