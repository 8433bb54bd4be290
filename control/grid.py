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
    """The cells of an estimator: a regular grid over one to three state coordinates.

    Cells are half-open, and are numbered with the last coordinate running fastest. A system's grid is `system.cells`.

    Attributes:
        coordinates: The indices of the state coordinates that the cells cover.
        arena: [low, high] for each of those coordinates.
        shape: The number of cells along each.
        frame: Maps the coordinates' values to the world, for a MuJoCo robot whose slides are turned or shifted. With
            None they are the world's own.

    Example:
        >>> from mppilab.control import Grid
        >>> grid = Grid(coordinates=(0, 1), arena=[(0, 4), (0, 2)], shape=(4, 2))
        >>> grid.size, grid.centre(3)
        (8, [1.5, 1.5])
    """

    coordinates: tuple[int, ...]
    arena: Any
    shape: tuple[int, ...]
    frame: Frame | None = None

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        """For each coordinate, how much a cell's index grows with one step along it."""
        return [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @property
    def widths(self) -> list[Any]:
        """A cell's width along each coordinate."""
        return [(high - low) / count for (low, high), count in zip(self.arena, self.shape, strict=True)]

    def in_world(self, values: Any) -> Any:
        """Maps values of the cell coordinates to a place in the world.

        Args:
            values: One value for each cell coordinate.

        Returns:
            The place, in the arena's terms. Without a `frame`, it is `values`.
        """
        return values if self.frame is None else self.frame.origin + self.shift_in_world(values)

    def shift_in_world(self, changes: Any) -> Any:
        """Maps a change of the cell coordinates to a displacement in the world.

        Args:
            changes: One change for each cell coordinate.

        Returns:
            The displacement. Without a `frame`, it is `changes`.
        """
        return changes if self.frame is None else apply(jnp.asarray(self.frame.axes), jnp.asarray(changes))

    def in_state(self, place: Any) -> Any:
        """Maps a place in the world to values of the cell coordinates, which undoes `in_world`.

        Args:
            place: One value for each axis of the arena.

        Returns:
            One value for each cell coordinate.
        """
        if self.frame is None:
            return place
        return apply(jnp.asarray(np.linalg.inv(self.frame.axes)), jnp.asarray(place) - self.frame.origin)

    def _place(self, x: Array) -> Any:
        return self.in_world([x[coordinate] for coordinate in self.coordinates])

    def position(self, x: Array) -> list[Array]:
        """Finds a state's place in the arena.

        Args:
            x: The state, (n,).

        Returns:
            One value for each axis of the arena. A place outside is moved to just inside the edge.
        """
        return [
            jnp.clip(value, low, high - 1e-6 * (high - low))
            for value, (low, high) in zip(self._place(x), self.arena, strict=True)
        ]

    def cell_at(self, position: list[Array]) -> Array:
        """Finds the cell that holds a place.

        Args:
            position: One value for each axis of the arena.

        Returns:
            The cell's index. A place outside the arena gets the nearest cell.
        """
        axes = zip(position, self.arena, self.widths, self.shape, self.strides, strict=True)
        return total(
            stride * jnp.clip(jnp.floor((value - low) / width).astype(jnp.int32), 0, count - 1)
            for value, (low, _), width, count, stride in axes
        )

    def cell(self, x: Array) -> Array:
        """Finds the cell that holds a state: the paper's s(x).

        Args:
            x: The state, (n,).

        Returns:
            The cell's index. A state outside the arena gets the nearest cell.
        """
        return self.cell_at(self._place(x))

    def centre(self, cell: Any) -> list[Any]:
        """Finds the centre of a cell.

        Args:
            cell: The cell's index, or an array of indices.

        Returns:
            One value for each axis of the arena, each shaped like `cell`.
        """
        axes = zip(self.arena, self.widths, self.shape, self.strides, strict=True)
        return [low + (cell // stride % count + 0.5) * width for (low, _), width, count, stride in axes]

    def neighbours(self) -> np.ndarray:
        """Lists every cell's neighbours.

        Returns:
            Indices, (2 · coordinates, cells): the cell before and the cell after, along each coordinate in turn. Where
            the grid ends, a cell stands in as its own neighbour.
        """
        cells = np.arange(self.size)
        rows = []
        for count, stride in zip(self.shape, self.strides, strict=True):
            along = cells // stride % count
            rows += [np.where(along > 0, cells - stride, cells), np.where(along < count - 1, cells + stride, cells)]
        return np.array(rows, np.int32)
