"""A running mean in each cell, steadied by its neighbours while it has few samples."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.estimators.base import Estimator
from mppilab.control.grid import Grid
from mppilab.control.linalg import clip_eigenvalues, total, trace
from mppilab.control.parameters import Fraction, Positive


class State(NamedTuple):
    sums: Array  # (cells, d, d): of ŵ ŵᵀ
    counts: Array  # (cells,)


def running_mean(
    grid: Grid,
    size: int,
    initial_std: float = 0.25,
    bounds: Sequence[float] = (0.001, 10.0),
    borrowing: Positive = 4.0,
    forgetting: Fraction = 0.0,
) -> Estimator:
    """Each cell's mean of ŵ ŵᵀ, with `borrowing` imagined samples from its neighbourhood.

    Args:
        grid: The cells. In a study, mppilab passes the system's.
        size: d, the number of components of the disturbance. In a study, mppilab passes it.
        initial_std: The standard deviation that is assumed before any sample, in the disturbance's units.
        bounds: The lowest and highest eigenvalue that an estimate may have, in the disturbance's units squared.
        borrowing: How many samples the neighbourhood's mean counts for in a cell's own.
        forgetting: The share by which a visit discounts the cell's earlier samples. The cell then remembers about 1 /
            `forgetting` visits, and with 0 it remembers all.

    Returns:
        The estimator.
    """

    def init() -> State:
        return State(jnp.zeros((grid.size, size, size)), jnp.zeros(grid.size))

    def update(state: State, cell: Array, residual: Array, k: Array) -> State:
        def add(totals: Array, sample: Array | float) -> Array:
            return lax.dynamic_update_index_in_dim(totals, (1 - forgetting) * totals[cell] + sample, cell, 0)

        return State(add(state.sums, jnp.outer(residual, residual)), add(state.counts, 1.0))

    def covariance(state: State, cell: Array) -> Array:
        around = jnp.asarray(grid.neighbours())[:, cell]
        sums, count = (
            totals[cell] + total(jnp.where(other != cell, totals[other], 0) for other in around) for totals in state
        )
        # One sample has rank one, so the neighbourhood's mean gains d isotropic samples of its own mean variance.
        variance = (trace(sums) / size + initial_std**2) / (count + 1)
        neighbourhood = (sums + size * variance * jnp.eye(size)) / (count + size)
        mean = (state.sums[cell] + borrowing * neighbourhood) / (state.counts[cell] + borrowing)
        return clip_eigenvalues(mean, *bounds)

    return Estimator(init, update, covariance)
