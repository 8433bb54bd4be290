"""Derivatives by finite differences. An engine's own are missing, or NaN at a contact."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.linalg import finite, product, solve

STATE_NUDGE = 0.01
_READING_NUDGE = 0.001
_CONTROL_SHARE = 0.05  # of a control's range: the size of a disturbance, so that a contact's kink is averaged over
_RIDGE = 1e-5


def control_nudges(u: Array, limits: Array) -> Array:
    """The finite-difference step for each control.

    It points towards the middle of the range, since MuJoCo clamps a control to its range.
    """
    span = limits[:, 1] - limits[:, 0]
    return jnp.where(u > limits.mean(axis=1), -1, 1) * jnp.where(span > 0, _CONTROL_SHARE * span, STATE_NUDGE)


def value_and_slope(
    function: Callable[[Array], Array], nudges: Array, difference: Callable[[Array, Array], Array] = jnp.subtract
) -> tuple[Array, Array]:
    """The function's value and Jacobian at zero, by forward differences of `nudges`, in one batch."""
    values = jax.vmap(function)(jnp.concatenate([jnp.zeros((1, len(nudges))), jnp.diag(nudges)]))
    return values[0], jax.vmap(difference, (0, None), 1)(values[1:], values[0]) / nudges


def with_slope(function: Callable[[Array, Array], Array], x: Array, u: Array) -> Array:
    """function(x, u), which JAX differentiates as if it were linear there, with a slope from finite differences."""
    both = jnp.append(x, u)
    here = lax.stop_gradient(both)
    nudges = jnp.full(len(both), _READING_NUDGE)
    value, slope = value_and_slope(lambda change: function(*jnp.split(here + change, [len(x)])), nudges)
    return value + jnp.sum(slope * (both - here), axis=1)


def explaining_change(gain: Array, effect: Array) -> Array:
    """The change of control that best explains `effect`: G⁺ effect, by ridge regression.

    Columns of G may be zero or alike, as for a servo at its force limit, or two motors on one joint.
    """
    lengths = jnp.sqrt(jnp.sum(gain**2, axis=0))
    scales = jnp.where(lengths > 0, 1 / lengths, 0)
    unit = gain * scales
    gram = product(unit.T, unit) + _RIDGE * jnp.eye(len(scales))
    change = scales * solve(gram, jnp.sum(unit * effect[:, None], axis=0)[:, None])[:, 0]
    return finite(change)  # an unstable probe says nothing
