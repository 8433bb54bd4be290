"""iCEM (Pinneri et al., Sample-efficient Cross-Entropy Method for Real-time Planning)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.base import Controller, Decision, cheapest, clip_controls, finite_costs
from mppilab.control.controllers.cem import elite_count, fit_to_elites
from mppilab.control.controllers.coloured import power_law
from mppilab.control.controllers.knots import Interpolation, Spline, along_horizon
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.parameters import Count, Fraction, Horizon, NonNegative, Rollouts, Share
from mppilab.control.system import System
from mppilab.control.tuned.lanes import kth_smallest


class Memory(NamedTuple):
    mean: Array
    samples: Array
    is_kept: Array  # (rollouts,): 1 for a sample that is tried again, in place of a new one


def icem(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    iterations: Count = 3,
    elite_fraction: Share = 0.125,
    noise_exponent: NonNegative = 2.0,
    kept_fraction: Fraction = 0.3,
    momentum: Fraction = 0.1,
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
) -> Controller:
    """CEM with 1/f^β noise, momentum, and some elites kept between iterations and steps. Applies the best sample.

    This is iCEM (Pinneri et al.).

    Args:
        system: The planner's model. In a study, mppilab passes it.
        rollouts: How many control sequences are sampled in each iteration.
        horizon: The length of a sequence, in control steps.
        iterations: How many times the plan is sampled and improved in each step.
        elite_fraction: The share of the samples, cheapest first, to which the Gaussian is fitted.
        noise_exponent: β of the noise's spectrum along the horizon. 0 is white noise, and more is smoother.
        kept_fraction: The share of the elites that are tried again in the next iteration, in place of new samples.
        momentum: The share of the old mean and standard deviation that each refit keeps.
        knots: How many values hold the plan, from 1 to `horizon`, with a spline between them. None means one for each
            step.
        interpolation: The spline between the knots: "hold", "linear" or "cubic".

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    spline, elites = Spline(system, horizon, knots, interpolation), elite_count(elite_fraction, rollouts)
    kept = jnp.round(kept_fraction * elites).astype(jnp.int32)

    def step(memory: Memory, x: Array, covariance: Array, noise: Array) -> Decision:
        colour, order = power_law(spline.shape[0], noise_exponent), jnp.arange(rollouts)

        def refit(carry: tuple[Memory, Array], given: tuple[Array, Array]) -> tuple[tuple[Memory, Array], tuple]:
            ((mean, samples, is_kept), spread), (draws, is_last) = carry, given
            tries_mean = is_last & (order == jnp.min(jnp.where(is_kept > 0, rollouts, order)))
            fresh = mean[..., None] + spread[..., None] * jnp.where(tries_mean, 0, along_horizon(colour, draws))
            samples = clip_controls(system, jnp.where(is_kept > 0, samples, fresh))
            costs, nonfinite = finite_costs(rollout_costs(system, x, spline.at_steps(samples)))
            fit = fit_to_elites(samples, costs, elites)
            mean, spread = (new + momentum * (old - new) for old, new in zip((mean, spread), fit, strict=True))
            is_kept = jnp.where(costs < kth_smallest(costs, kept + 1), 1.0, 0.0)  # ties must not fill the population
            return (Memory(mean, samples, is_kept), spread), (costs, nonfinite)

        spread = jnp.broadcast_to(jnp.sqrt(jnp.diagonal(covariance)), spline.shape)
        is_last = jnp.arange(iterations) == iterations - 1
        ((mean, samples, is_kept), _), (costs, nonfinite) = lax.scan(refit, (memory, spread), (noise, is_last))
        memory = Memory(spline.shifted(mean), spline.shifted(samples), is_kept)
        return Decision(cheapest(costs[-1], samples[:1])[0], memory, nonfinite_rollouts=jnp.sum(nonfinite))

    def init() -> Memory:
        return Memory(spline.first_plan(), jnp.zeros((*spline.shape, rollouts)), jnp.zeros(rollouts))

    return Controller(init, step, (iterations, *spline.shape, rollouts))
