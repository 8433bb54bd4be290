"""Grids that say how far along a track, and how far from its edges, each place is."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.files.look_up import look_up

_REACH = 2.5  # in track widths: how far a stretch's grid, and its part of the line, reach from its middle
_MOST_CELLS = 8_000_000  # in all the stretches' grids
_PLACES_A_WIDTH = 8  # points for each track width of length, when the line is searched for crossings


class Line(NamedTuple):
    """A centre line at close and even steps."""

    places: np.ndarray  # (points, 2)
    heading: np.ndarray
    along: np.ndarray
    right: np.ndarray  # the width on that side
    left: np.ndarray

    def part(self, chosen: np.ndarray | slice) -> "Line":
        return Line(*(each[chosen] for each in self))

    @property
    def width(self) -> float:
        return 2 * float(max(self.right.max(), self.left.max()))


class Tables(NamedTuple):
    """One grid for the whole track, or a stack with one for each stretch of the lap."""

    corners: np.ndarray  # the lowest x and y, (2,) or (stretches, 2)
    cell: float
    along: np.ndarray
    clearances: np.ndarray
    lap: float = 0.0  # the lap's length, which the stretches divide evenly; 0 for a single grid

    def look_up(self, table: np.ndarray, position: Array, progress: Array | None, period: float | None = None) -> Array:
        corner, stretch = self.corners.tolist(), []
        if self.lap and progress is not None:
            laps = progress * (1 / self.lap)
            stretch = [jnp.clip((laps - jnp.floor(laps)) * len(table), 0, len(table) - 1).astype(jnp.int32)]
            corner = [jnp.asarray(self.corners[:, i], jnp.float32)[stretch[0]] for i in range(2)]
        cells = [jnp.clip((position[i] - corner[i]) * (1 / self.cell), 0, table.shape[i - 2] - 1) for i in range(2)]
        return look_up(table, stretch, cells[0], cells[1], period)

    def joined(self, stretches: "Tables") -> "Tables":
        """This grid, with each clearance raised to the largest that any stretch gives the place.

        Where two stretches overlap, the nearer may be the narrower.
        """
        clearances, size = self.clearances.copy(), stretches.clearances.shape[1]
        for corner, own in zip(stretches.corners, stretches.clearances, strict=True):
            centres = [self.corners[i] + self.cell * (np.arange(clearances.shape[i]) + 0.5) for i in range(2)]
            cells = [np.floor((centres[i] - corner[i]) / stretches.cell).astype(int) for i in range(2)]
            covered = [np.flatnonzero((each >= 0) & (each < size)) for each in cells]
            theirs = own[np.ix_(cells[0][covered[0]], cells[1][covered[1]])]
            clearances[np.ix_(*covered)] = np.maximum(clearances[np.ix_(*covered)], theirs)
        return self._replace(clearances=clearances)


def _grid(line: Line, low: np.ndarray, shape: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """The distance along the line, and the clearance, by the point of the line that is nearest to each cell."""
    from scipy import ndimage

    owners = np.full(shape, -1)
    owners[*((line.places - low) / cell).astype(int).T] = np.arange(len(line.places))
    nearest = owners[*ndimage.distance_transform_edt(owners < 0, return_distances=False, return_indices=True)]
    offsets = (low + cell * (np.moveaxis(np.indices(owners.shape), 0, -1) + 0.5) - line.places[nearest]) @ [1, 1j]
    turned = offsets * np.exp(-1j * line.heading[nearest])
    left = np.copysign(np.abs(turned), turned.imag)
    clearances = np.minimum(line.left[nearest] - left, line.right[nearest] + left)
    return (line.along[nearest] + turned.real).astype("f"), clearances.astype("f")


def whole(line: Line, low: np.ndarray, high: np.ndarray, cell: float) -> Tables:
    return Tables(low.round(6), cell, *_grid(line, low, np.ceil((high - low) / cell).astype(int), cell))


def _apart(along: np.ndarray, other: np.ndarray | float, length: float) -> np.ndarray:
    """The distance between places on the lap, the shorter way round."""
    return np.abs((along - other + length / 2) % length - length / 2)


def meets_itself(line: Line, length: float) -> bool:
    """Whether two distant parts of the lap leave less than a track's width between them."""
    from scipy.spatial import KDTree

    line = line.part(slice(None, None, max(int(line.width / line.along[1] / _PLACES_A_WIDTH), 1)))
    one, other = KDTree(line.places).query_pairs(2 * line.width, output_type="ndarray").T
    return bool((_apart(line.along[one], line.along[other], length) > 2 * _REACH * line.width).any())


def by_stretches(line: Line, length: float, cell: float) -> Tables:
    """Makes a grid for each stretch of the lap.

    A stretch is about as long as the track is wide, and its grid knows only the line just before and after it.
    """
    count, reach = math.ceil(length / line.width), _REACH * line.width
    cell = max(cell, 2 * reach * math.sqrt(count / _MOST_CELLS))
    side, corners, grids = 2 * math.ceil(reach / cell) + 2, [], []
    for middle in length / count * (np.arange(count) + 0.5):
        apart = _apart(line.along, middle, length)
        corners.append(line.places[np.argmin(apart)] - cell * side / 2)
        grids.append(_grid(line.part(apart < min(reach, length / 4)), corners[-1], np.array([side, side]), cell))
    along, clearances = map(np.stack, zip(*grids, strict=True))
    return Tables(np.array(corners), cell, along, clearances, length)
