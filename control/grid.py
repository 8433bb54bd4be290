"""The cells that an estimator divides the arena into."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.linalg import total


@dataclass(frozen=True)
class Grid:
    """Half-open cells over some state coordinates, numbered with the last coordinate running fastest."""

    coordinates: tuple[int, ...]
    arena: Any  # [low, high] for each coordinate
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @property
    def widths(self) -> list[Any]:
        return [(high - low) / count for (low, high), count in zip(self.arena, self.shape, strict=True)]

    def position(self, x: Array) -> list[Array]:
        """The state's cell coordinates. One outside the arena moves to just inside its edge."""
        return [
            jnp.clip(x[coordinate], low, high - 1e-6 * (high - low))
            for coordinate, (low, high) in zip(self.coordinates, self.arena, strict=True)
        ]

    def cell_at(self, position: list[Array]) -> Array:
        axes = zip(position, self.arena, self.widths, self.shape, self.strides, strict=True)
        return total(
            stride * jnp.clip(jnp.floor((value - low) / width).astype(jnp.int32), 0, count - 1)
            for value, (low, _), width, count, stride in axes
        )

    def cell(self, x: Array) -> Array:
        """s(x). A state outside the arena gets the nearest cell."""
        return self.cell_at([x[coordinate] for coordinate in self.coordinates])

    def centre(self, cell: Any) -> list[Any]:
        """One value for each coordinate; `cell` may be an array of cells."""
        axes = zip(self.arena, self.widths, self.shape, self.strides, strict=True)
        return [low + (cell // stride % count + 0.5) * width for (low, _), width, count, stride in axes]

    def neighbours(self) -> np.ndarray:
        """(2 · coordinates, cells): the cell before and the cell after along each coordinate.

        Where the grid ends, a cell stands in as its own neighbour.
        """
        cells = np.arange(self.size)
        rows = []
        for count, stride in zip(self.shape, self.strides, strict=True):
            along = cells // stride % count
            rows += [np.where(along > 0, cells - stride, cells), np.where(along < count - 1, cells + stride, cells)]
        return np.array(rows, np.int32)
