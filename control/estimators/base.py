"""The estimator interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Estimator(NamedTuple):
    """An estimator of the disturbance covariance in each cell, as three pure JAX functions.

    Attributes:
        init: `init()` returns the estimator's first state: any tree of arrays.
        update: `update(state, cell, residual, k)` returns the state after one observation. `cell` is the index of the
            cell in which the step began, `residual` the disturbance ŵ that was observed, (d,), and `k` the count of
            earlier steps.
        covariance: `covariance(state, cell)` returns the estimate for that cell, (d, d).
    """

    init: Callable[[], Any]
    update: Callable[[Any, Array, Array, Array], Any]
    covariance: Callable[[Any, Array], Array]


def estimated_field(estimator: Estimator, state: Any, cells: int) -> Array:
    """The estimate in every cell, (d, d, cells)."""
    return jax.vmap(estimator.covariance, (None, 0), -1)(state, jnp.arange(cells))


def unchanging(grid: Any, size: int) -> Estimator:
    """An estimator that never learns, for trials whose estimate nobody uses."""
    return Estimator(lambda: (), lambda state, *_: state, lambda *_: jnp.eye(size))
