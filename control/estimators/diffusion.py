"""Yoon and Kim's estimator: a stochastic approximation in each cell, with diffusion between cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.estimators.base import Estimator
from mppilab.control.estimators.kernels import Kernel, kernel_weights
from mppilab.control.grid import Grid
from mppilab.control.linalg import clip_eigenvalues, total
from mppilab.control.parameters import NonNegative, Positive
from mppilab.control.tuned.lanes import for_a_gpu


class State(NamedTuple):
    field: Array  # (d, d, cells)
    kappa: Array  # (neighbours, cells)
    degree: Array  # d_κ


def inflow(grid: Grid, kappa: Array, field: Array) -> Array:
    """Σ_s' κ(s, s') (Σ_s' − Σ_s), which is −𝓛_κ applied to the field."""
    reach = grid.strides[0]
    padded = jnp.pad(field, ((0, 0), (0, 0), (reach, reach)))
    offsets = [reach + sign * stride for stride in grid.strides for sign in (-1, 1)]
    return total(kappa[n] * (padded[..., offset : offset + grid.size] - field) for n, offset in enumerate(offsets))


def diffusion(
    grid: Grid,
    size: int,
    initial_std: float = 0.25,
    bounds: Sequence[float] = (0.001, 10.0),
    alpha0: Positive = 60.0,
    k0: Positive = 62.0,
    beta: NonNegative = 0.001,
    kernel: Kernel = "metropolis",
    edge_weight: Positive = 1.0,
    length_scale: Positive = 1.0,
    visit_probabilities: Any = None,
) -> Estimator:
    """The paper's update, with step size α₀ / (k + k₀).

    This is Yoon and Kim's estimator. At step k, the visited cell moves towards ŵ ŵᵀ, and every cell moves towards its
    neighbours.

    Args:
        grid: The cells. In a study, mppilab passes the system's.
        size: d, the number of components of the disturbance. In a study, mppilab passes it.
        initial_std: Every cell starts at `initial_std`² times the identity. It is in the disturbance's units.
        bounds: The lowest and highest eigenvalue that an estimate may have, in the disturbance's units squared.
        alpha0: α₀ of the step size.
        k0: k₀ of the step size, in steps.
        beta: β, the strength of the diffusion between neighbouring cells. 0 turns it off.
        kernel: How strongly a cell follows each neighbour: "metropolis", "constant", "gaussian" or "uniform".
        edge_weight: The weight a₀ of the constant and Gaussian kernels, in units of 1 / cells.
        length_scale: The range of the Gaussian kernel, in the arena's units.
        visit_probabilities: The share p of the steps that is spent in each cell, (cells,). None means equal shares.
            In a study, `estimator.visits` sets them.

    Returns:
        The estimator.
    """

    def init() -> State:
        visits = jnp.full(grid.size, 1 / grid.size) if visit_probabilities is None else visit_probabilities
        field = jnp.broadcast_to(initial_std**2 * jnp.eye(size)[..., None], (size, size, grid.size))
        kappa = kernel_weights(kernel, grid, visits, edge_weight, length_scale)
        return State(field, kappa, jnp.max(total(kappa)))

    def covariance(state: State, cell: Array) -> Array:
        return lax.dynamic_index_in_dim(state.field, cell, 2, keepdims=False, allow_negative_indices=False)

    def update(state: State, cell: Array, residual: Array, k: Array) -> State:
        innovation = (jnp.arange(grid.size) == cell) * (jnp.outer(residual, residual)[..., None] - state.field)
        moved = state.field + alpha0 / (k + k0) * (innovation + beta * inflow(grid, state.kappa, state.field))
        return state._replace(field=clip_eigenvalues(moved, *bounds))

    def update_in_place(state: State, cell: Array, residual: Array, k: Array) -> State:
        """As `update`, but it projects only the visited cell. That is quicker on a CPU, and slower on a GPU."""
        alpha = alpha0 / (k + k0)
        diffused = state._replace(field=state.field + alpha * beta * inflow(grid, state.kappa, state.field))
        innovation = jnp.outer(residual, residual) - covariance(state, cell)
        visited = clip_eigenvalues(covariance(diffused, cell) + alpha * innovation, *bounds)
        field = lax.dynamic_update_index_in_dim(diffused.field, visited, cell, 2, allow_negative_indices=False)
        # Diffusion alone averages admissible matrices, unless its step is too long.
        overshoots = alpha * beta * state.degree > 1
        field = lax.cond(overshoots, lambda field: clip_eigenvalues(field, *bounds), lambda field: field, field)
        return state._replace(field=field)

    return Estimator(init, update if for_a_gpu() else update_in_place, covariance)
