"""Diffusion kernels κ(s, s'): how strongly a cell follows each neighbour."""

from typing import Annotated, Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.grid import Grid
from mppilab.control.linalg import total
from mppilab.control.parameters import BY_POSITION

Kernel = Annotated[Literal["metropolis", "constant", "gaussian", "uniform"], BY_POSITION]
KERNELS = get_args(get_args(Kernel)[0])


def kernel_weights(
    kernel: Kernel | Array, grid: Grid, visits: Any, edge_weight: float, length_scale: float, xp: Any = jnp
) -> Any:
    """κ(s, s') = a_ss' / p_s, laid out like `Grid.neighbours`, with zero where the grid ends.

    `edge_weight` is a₀ in units of 1 / cells, so that 1 gives κ = 1 under uniform visits. `uniform` is
    the paper's comparison, κ = 1 / |N(s)|, which is not of that form. A kernel may be given as its
    position in KERNELS, so that a sweep over kernels compiles once. `xp` may be NumPy.
    """
    neighbours, p = grid.neighbours(), xp.asarray(visits)
    exists = neighbours != np.arange(grid.size)
    distances = xp.repeat(xp.asarray(grid.widths), 2)[:, None]
    weights = {
        "metropolis": xp.minimum(p, p[neighbours]) / p,
        "constant": edge_weight / grid.size / p,
        "gaussian": edge_weight / grid.size * xp.exp(-((distances / length_scale) ** 2)) / p,
        "uniform": 1 / np.maximum(exists.sum(axis=0), 1),
    }
    chosen = KERNELS.index(kernel) if isinstance(kernel, str) else kernel
    return total(xp.where(exists & (chosen == i), weights[name], 0) for i, name in enumerate(KERNELS))


def visit_probabilities(counts: np.ndarray, floor: float) -> np.ndarray:
    """p_s from visit counts. No cell counts for less than `floor` of an even share before normalising."""
    shares = np.maximum(counts / max(counts.sum(), 1), floor / len(counts))
    return shares / shares.sum()
