"""The projected Newton method for a small quadratic program in a box (Tassa, Mansard and Todorov 2014)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.linalg import apply, solve, total

_STEP_SIZES = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001, 0)
_MOST_STEPS = 20


def solve_free(hessian: Array, right: Array, is_free: Array) -> Array:
    """H⁻¹ right over the free coordinates alone. The rows of the others are zero."""
    return solve(jnp.where(is_free[:, None] & is_free, hessian, 0), jnp.where(is_free[:, None], right, 0))


def box_qp(hessian: Array, gradient: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The x in [low, high] that minimises ½ xᵀHx + gᵀx, and which coordinates no limit holds. Zero is in the box."""

    def free_at(x: Array) -> Array:
        slope = gradient + apply(hessian, x)
        return ~((x <= low) & (slope >= 0)) & ~((x >= high) & (slope <= 0))

    def value(x: Array) -> Array:
        return total(x * (gradient + apply(hessian, x) / 2))

    def newton_step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, is_free, steps, _ = carry
        change = -solve_free(hessian, (gradient + apply(hessian, x))[:, None], is_free)[:, 0]
        tried = jnp.clip(x + jnp.array(_STEP_SIZES)[:, None] * change, low, high)
        is_inside = jnp.all((x + change >= low) & (x + change <= high))
        moved = tried[jnp.where(is_inside, 0, jnp.argmin(jax.vmap(value)(tried)))]
        now_free = free_at(moved)
        is_done = jnp.all(moved == x) | (is_inside & jnp.all(now_free == is_free)) | ~jnp.any(now_free)
        return moved, now_free, steps + 1, is_done | (steps == _MOST_STEPS)

    zero = jnp.zeros_like(gradient)
    start: tuple[Array, ...] = zero, free_at(zero), jnp.int32(1), jnp.array(False)
    x, is_free, _, _ = lax.while_loop(lambda carry: ~carry[3], newton_step, start)
    return x, is_free
