"""Unit quaternions (w, x, y, z) inside a state. A change of one is (0, rotation vector), in the body's own frame."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array


def _product(p: Array, q: Array) -> Array:
    return jnp.append(p[0] * q[0] - jnp.sum(p[1:] * q[1:]), p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:]))


def _length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector**2) + 1e-30)  # never zero, so that it divides and has a slope


def turn_between(q: Array, origin: Array) -> Array:
    """The shortest rotation from `origin` to q, as (0, rotation vector). It treats q and −q as one attitude."""
    turn = _product(origin * jnp.array([1, -1, -1, -1]), q)
    angle = 2 * jnp.arctan2(_length(turn[1:]), jnp.abs(turn[0]))
    return jnp.append(0, turn[1:] * jnp.where(turn[0] < 0, -angle, angle) / _length(turn[1:]))


def turned(q: Array, change: Array) -> Array:
    angle = _length(change[1:])
    result = _product(q, jnp.append(jnp.cos(angle / 2), change[1:] * jnp.sin(angle / 2) / angle))
    return result / _length(result)


def turned_slightly(q: Array, change: Array) -> Array:
    """Equals `turned` to second order, and unlike it has second derivatives at zero."""
    result = _product(q, jnp.append(1, change[1:] / 2))
    return result / _length(result)


def at_quaternions(
    firsts: Sequence[int], elsewhere: Array, combine: Callable[[Array, Array], Array], left: Array, right: Array
) -> Array:
    """A copy of `elsewhere` in which each quaternion is `combine` of those in `left` and `right`.

    `firsts` are the indices at which the quaternions begin.
    """
    for first in firsts:
        four = slice(first, first + 4)
        elsewhere = jnp.asarray(elsewhere).at[four].set(combine(left[four], right[four]))
    return elsewhere
