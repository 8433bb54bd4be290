"""The cost of many control sequences at once, as one vector loop over the sequences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.system import System
from mppilab.control.tuned.lanes import computed_once
from mppilab.control.tuned.scalars import on_scalars

# Longer horizons loop over stretches of this many steps, so that compile time stays flat.
_UNROLLED_STEPS = 64

Carry = tuple[list[Array], Array]


def rollout_costs(
    system: System,
    state: Array,
    controls: Array,
    extra_cost: Callable[[Array, Array], Array] | None = None,
    plan: Array | None = None,
) -> Array:
    """Rolls each sequence out without noise and sums its cost.

    `controls` is (horizon, controls, rollouts) and the result (rollouts,). `extra_cost(u, planned)` is
    added for every control, where `planned` is that step's row of `plan` (horizon, controls).
    """
    horizon, _, rollouts = controls.shape
    plan = jnp.zeros(controls.shape[:2]) if plan is None else plan

    def stage(x: Array, u: Array, planned: Array) -> tuple[Array, Array]:
        reached = system.step(x, u)
        cost = jnp.asarray(system.cost(reached, u), jnp.float32)
        return reached, cost + extra_cost(u, planned) if extra_cost else cost

    advance = jax.jit(jax.vmap(lambda *vectors: on_scalars(stage, *vectors), (0, 0, None)), inline=True)

    def stretch(carry: Carry, steps: tuple[Array, Array]) -> tuple[Carry, None]:
        x, total = carry
        sampled, planned = steps
        size = sampled.shape[1]
        for t in range(len(sampled)):
            x, (cost,) = advance(x, [sampled[t, i] for i in range(size)], [planned[t, i] for i in range(size)])
            total = total + cost
        return (x, total), None

    carry = [jnp.full(rollouts, state[i]) for i in range(len(state))], jnp.zeros(rollouts)
    looped = 0
    if horizon > _UNROLLED_STEPS:
        stretches = -(-horizon // _UNROLLED_STEPS)
        length = horizon // stretches
        looped = stretches * length
        cut = [array[:looped].reshape(stretches, length, *array.shape[1:]) for array in (controls, plan)]
        carry, _ = lax.scan(stretch, carry, (cut[0], cut[1]))
    (x, total), _ = stretch(carry, (controls[looped:], plan[looped:]))
    if (final_cost := system.final_cost) is not None:
        total = total + jax.vmap(lambda last: on_scalars(final_cost, last)[0][0])(x)
    return computed_once(total)
