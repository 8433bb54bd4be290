"""Diffusion kernels κ(s, s'): how strongly a cell follows each neighbour."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.grid import Grid

Kernel = Literal["metropolis", "constant", "gaussian", "uniform"]


def kernel_weights(kernel: Kernel, grid: Grid, visits: Any, edge_weight: float, length_scale: float) -> Array:
    """κ(s, s') = a_ss' / p_s, laid out like `Grid.neighbours`, with zero where the grid ends.

    `edge_weight` is a₀ in units of 1 / cells, so that 1 gives κ = 1 under uniform visits. `uniform` is
    the paper's comparison, κ = 1 / |N(s)|, which is not of that form.
    """
    neighbours = grid.neighbours()
    exists = neighbours != np.arange(grid.size)
    if kernel == "uniform":
        return jnp.asarray(exists / np.maximum(exists.sum(axis=0), 1), jnp.float32)
    p = jnp.asarray(visits, jnp.float32)
    if kernel == "metropolis":
        edges = jnp.minimum(p, p[neighbours])
    elif kernel == "constant":
        edges = jnp.asarray(edge_weight / grid.size)
    else:
        distances = jnp.repeat(jnp.asarray(grid.widths), 2)[:, None]
        edges = edge_weight / grid.size * jnp.exp(-((distances / length_scale) ** 2))
    return jnp.where(exists, edges / p, 0)


def visit_probabilities(counts: np.ndarray, floor: float) -> np.ndarray:
    """p_s from visit counts. No cell counts for less than `floor` of an even share before normalising."""
    shares = np.maximum(counts / max(counts.sum(), 1), floor / len(counts))
    return shares / shares.sum()
