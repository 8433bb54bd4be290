"""Finds the parts of a cost that its gradient says nothing about: a jump, or no slope at all."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.gradients.expansion import Expansion, LocalModel, Path

JUMPS, FLAT = "cost_jumps", "flat_cost"  # the names of the metrics

_HALVINGS = 14
_LEAST_JUMP = 0.01  # of the larger cost at the two ends


def has_jump(cost: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Whether a cost on [0, 1], with these values at its ends, jumps on the way.

    The steeper half is kept again and again. A smooth cost's rise then halves each time, and a jump's stays.
    """

    def halve(ends: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = cost(middle)
        is_left = jnp.abs(at_middle - at_low) > jnp.abs(at_high - at_middle)
        left, right = (low, middle, at_low, at_middle), (middle, high, at_middle, at_high)
        ends = tuple(jnp.where(is_left, *both) for both in zip(left, right, strict=True))
        return ends, jnp.abs(ends[3] - ends[2])

    whole: tuple[Array, ...] = jnp.float32(0), jnp.float32(1), first, last
    rises = lax.scan(halve, whole, length=_HALVINGS)[1]
    return (rises[-1] > rises[-5] / 2) & (rises[-1] > _LEAST_JUMP * jnp.maximum(jnp.abs(first), jnp.abs(last)))


def blind_spots(model: LocalModel, local: Expansion, path: Path, tried: Path) -> dict[str, Array]:
    """Two flags: whether the cost jumps between a path and one tried near it, and whether no state changes it.

    It looks for a jump in the final cost, and at the step whose change of cost was foreseen worst.
    """
    n = local.final_gradient.size
    moves = jnp.hstack([jax.vmap(model.change)(tried.states[1:], path.states[1:]), tried.controls - path.controls])
    foreseen = jnp.sum(moves * (local.gradients + jnp.sum(local.hessians * moves[:, None], axis=2) / 2), axis=1)
    worst = jnp.argmax(jnp.nan_to_num(jnp.abs(tried.costs[:-1] - path.costs[:-1] - foreseen)))

    def between(states: Array, others: Array, share: Array) -> Array:
        return states + share * (others - states)

    def stage_cost(share: Array) -> Array:
        reached = between(path.states[worst + 1], tried.states[worst + 1], share)
        return model.stage_cost(
            reached, between(path.controls[worst], tried.controls[worst], share), model.times[worst]
        )

    def final_cost(share: Array) -> Array:
        return model.final_cost(between(path.states[-1], tried.states[-1], share))

    jumps = has_jump(stage_cost, path.costs[worst], tried.costs[worst])
    if model.system.final_cost:
        jumps |= has_jump(final_cost, path.costs[-1], tried.costs[-1])
    by_state = local.gradients[:, :n], local.hessians[:, :n], local.final_gradient, local.final_hessian
    return {JUMPS: jumps, FLAT: ~jnp.any(jnp.array([jnp.any(each != 0) for each in by_state]))}
