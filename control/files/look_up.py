"""Reads a grid of numbers at a position, for maps and tracks."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.clock import now

_SPACING = 4  # cells between those that a plane goes through. Neighbours differ too unevenly to give a slope


def look_up(table: np.ndarray, layer: Sequence[Any], row: Array, column: Array, period: float | None = None) -> Array:
    """The value of the cell that holds (row, column). `layer` indexes the table's earlier axes.

    A cell has no slope, so a planner that follows gradients gets the plane through three cells around the place.
    With a `period`, values that far apart count as the same, as distances along a lap do.
    """
    values = jnp.asarray(table)
    if now().smoothing is None:
        return values[*layer, row.astype(jnp.int32), column.astype(jnp.int32)]
    spacing = min(_SPACING, min(table.shape[-2:]) - 1)

    def split(place: Array, cells: int) -> tuple[Array, Array]:
        """The cell before the place, and the share of the way from its centre to the next one's."""
        before = jnp.clip(jnp.floor((place - 0.5) / spacing), 0, (cells - 1) // spacing - 1) * spacing
        return before.astype(jnp.int32), (place - 0.5 - before) / spacing

    (i, down), (j, across) = split(row, table.shape[-2]), split(column, table.shape[-1])
    first, is_lower = values[*layer, i, j], down > across

    def rise_to(rows: Any, columns: Any) -> Array:
        rise = values[*layer, i + spacing * rows, j + spacing * columns] - first
        return rise if period is None else rise - period * jnp.round(rise / period)

    side, opposite = rise_to(is_lower, ~is_lower), rise_to(1, 1)
    return first + jnp.where(is_lower, down, across) * side + jnp.where(is_lower, across, down) * (opposite - side)
