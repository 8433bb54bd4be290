"""The cells that an estimator divides the arena into."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.linalg import apply, total


class Frame(NamedTuple):
    """A place in the world is `origin + axes @ values`, for the values of the cell coordinates."""

    origin: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Half-open cells over some state coordinates, numbered with the last coordinate running fastest."""

    coordinates: tuple[int, ...]
    arena: Any  # [low, high] for each coordinate
    shape: tuple[int, ...]
    frame: Frame | None = None  # without one, the coordinates are the world's own

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @property
    def widths(self) -> list[Any]:
        return [(high - low) / count for (low, high), count in zip(self.arena, self.shape, strict=True)]

    def in_world(self, values: Any) -> Any:
        """The place that these values of the cell coordinates stand for."""
        return values if self.frame is None else self.frame.origin + self.shift_in_world(values)

    def shift_in_world(self, changes: Any) -> Any:
        return changes if self.frame is None else apply(jnp.asarray(self.frame.axes), jnp.asarray(changes))

    def in_state(self, place: Any) -> Any:
        """It undoes `in_world`."""
        if self.frame is None:
            return place
        return apply(jnp.asarray(np.linalg.inv(self.frame.axes)), jnp.asarray(place) - self.frame.origin)

    def _place(self, x: Array) -> Any:
        return self.in_world([x[coordinate] for coordinate in self.coordinates])

    def position(self, x: Array) -> list[Array]:
        """The state's place. One outside the arena moves to just inside its edge."""
        return [
            jnp.clip(value, low, high - 1e-6 * (high - low))
            for value, (low, high) in zip(self._place(x), self.arena, strict=True)
        ]

    def cell_at(self, position: list[Array]) -> Array:
        axes = zip(position, self.arena, self.widths, self.shape, self.strides, strict=True)
        return total(
            stride * jnp.clip(jnp.floor((value - low) / width).astype(jnp.int32), 0, count - 1)
            for value, (low, _), width, count, stride in axes
        )

    def cell(self, x: Array) -> Array:
        """s(x). A state outside the arena gets the nearest cell."""
        return self.cell_at(self._place(x))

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
