"""Tube-MPPI (Williams et al., Robust Sampling Based MPC with Sparse Objective Information)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.base import Controller, Decision, finite_costs, sample_controls, weighted_plan
from mppilab.control.controllers.knots import Interpolation, Spline
from mppilab.control.controllers.mppi import ControlCost, coupled_cost, effective_samples, path_weights
from mppilab.control.controllers.rollouts import rollout_costs
from mppilab.control.linalg import apply, finite, product, solve
from mppilab.control.parameters import Horizon, NonNegative, Positive, Rollouts
from mppilab.control.system import System


class Memory(NamedTuple):
    plan: Array
    nominal_state: Array  # z, which moves without noise
    is_steered: Array  # 1 for a state variable that a control was seen to reach. z takes the others from x


def tracking_gain(a: Array, b: Array, weight: float, steps: int) -> Array:
    """K of u = −K e, for e' = A e + B u and the cost Σ weight ‖e'‖² + ‖u‖² over the steps."""
    state_cost = weight * jnp.eye(len(a))

    def earlier(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value = carry[0]
        reach = product(b.T, value)
        gain = solve(jnp.eye(b.shape[1]) + product(reach, b), product(reach, a))
        closed = a - product(b, gain)
        return state_cost + product(gain.T, gain) + product(closed.T, product(value, closed)), gain

    return lax.fori_loop(0, steps, earlier, (state_cost, jnp.zeros_like(b.T)))[1]


def steered(a: Array, b: Array, known: Array) -> Array:
    """Extends the mask `known` to the state variables that a control moves, directly or through a known one.

    Feedback cannot track the other variables.
    """
    known = (known > 0) | jnp.any(b != 0, axis=1)
    return jnp.where(known | jnp.any((a != 0) & known, axis=1), 1.0, 0.0)


def tube_mppi(
    system: System,
    rollouts: Rollouts = 128,
    horizon: Horizon = 15,
    temperature: Positive = 1.0,
    lambda0: NonNegative = 1.0,
    control_cost: ControlCost = "quadratic",
    knots: Horizon | None = None,
    interpolation: Interpolation = "linear",
    reset_threshold: NonNegative = 2.0,
    tracking_weight: NonNegative = 10.0,
) -> Controller:
    """Plans from a nominal state, which feedback tracks. Each sample is rolled out from it and from the real state.

    This is Tube-MPPI (Williams et al.). It records the metrics `tube_resets` and `tube_distance`.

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
        reset_threshold: In units of cost. The nominal state is reset to the real one when the cheapest rollout from
            there costs at most this much more.
        tracking_weight: The feedback's weight on the squared tracking error, against 1 on the squared control.

    Returns:
        The controller.

    Raises:
        ValueError: If `knots` is not from 1 to `horizon`, or `interpolation` is unknown.
    """
    spline = Spline(system, horizon, knots, interpolation)

    def step(memory: Memory, x: Array, covariance: Array, noise: Array) -> Decision:
        z = jnp.where(memory.is_steered > 0, memory.nominal_state, x)
        samples = sample_controls(system, memory.plan, covariance, noise)
        controls, planned = spline.at_steps(samples), spline.at_steps(memory.plan)
        penalty = coupled_cost(control_cost, covariance, lambda0, temperature, system)
        (real, nominal), nonfinite = lax.map(
            lambda start: finite_costs(rollout_costs(system, start, controls, penalty, planned)), jnp.stack([x, z])
        )
        resets = jnp.min(real) <= jnp.min(nominal) + reset_threshold
        z, weights = jnp.where(resets, x, z), path_weights(jnp.where(resets, real, nominal), temperature)
        plan, error = weighted_plan(weights, samples), system.difference(x, z)
        a, b = system.slopes(z, plan[0])
        # Feedback leaves a held control alone, and does without a slope that the dynamics lack.
        a, b = map(finite, (a, b * (jnp.diagonal(covariance) > 0)))
        gain = lax.cond(resets, lambda: jnp.zeros_like(b.T), lambda: tracking_gain(a, b, tracking_weight, horizon))
        memory = Memory(spline.shifted(plan), system.step(z, plan[0]), steered(a, b, memory.is_steered))
        metrics = {"tube_resets": resets, "tube_distance": jnp.sqrt(jnp.sum(error**2))}
        return Decision(plan[0] - apply(gain, error), memory, effective_samples(weights), jnp.sum(nonfinite), metrics)

    def init() -> Memory:
        return Memory(spline.first_plan(), jnp.zeros(system.state_size), jnp.zeros(system.state_size))

    return Controller(init, step, (*spline.shape, rollouts))
