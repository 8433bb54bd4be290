"""The estimator interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Estimator(NamedTuple):
    """Three pure functions over a state of the estimator's own choosing."""

    init: Callable[[], Any]  # () -> state
    update: Callable[[Any, Array, Array, Array], Any]  # (state, cell, residual (d,), step k) -> state
    covariance: Callable[[Any, Array], Array]  # (state, cell) -> (d, d)


def estimated_field(estimator: Estimator, state: Any, cells: int) -> Array:
    """(d, d, cells)."""
    return jax.vmap(estimator.covariance, (None, 0), -1)(state, jnp.arange(cells))


def unchanging(grid: Any, size: int) -> Estimator:
    """For trials whose estimate nobody uses."""
    return Estimator(lambda: (), lambda state, *_: state, lambda *_: jnp.eye(size))
