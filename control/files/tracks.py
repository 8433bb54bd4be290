"""A closed race track, from the points of its centre line."""

import functools
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.files.build_context import is_uncorrected
from mppilab.control.files.tables import read_table
from mppilab.control.files.track_tables import Line, Tables, by_stretches, meets_itself, whole

_CELLS_ACROSS = 100  # across the narrowest part of the track
_MOST_CELLS = 2000  # along a side of the grid


@dataclass(frozen=True)
class Track:
    """A closed race track, driven in the order of its centre line's points. Make one with `around` or `read`.

    Positions are looked up in a fine grid, so the count of points does not slow a rollout. Lengths are in the points'
    units.

    Attributes:
        length: The length of one lap, along the centre line.
        start: x, y and the heading in radians, at the first point.
        arena: [low, high] of x and of y, around the whole track.

    Example:
        >>> from mppilab.control import Track
        >>> track = Track.around([[0, 0], [10, 0], [10, 10], [0, 10]], half_width=1.0)
        >>> track.length, round(float(track.clearance([5.0, 0.5])), 1)
        (40.0, 0.5)
    """

    length: float
    start: tuple[float, ...]
    arena: list[list[float]]
    _whole: Tables
    _stretches: Tables | None  # for a track that crosses itself or comes close

    @classmethod
    def around(cls, points: ArrayLike, half_width: float = 1.0) -> "Track":
        """Makes a track around the points of a centre line.

        Args:
            points: (points, 2, 3 or 4). Each row is x and y, and may go on with the width, or with the widths to the
                right and to the left. The last point joins the first.
            half_width: The distance to each edge, for points that give no width.

        Returns:
            The track.

        Raises:
            ValueError: If there are under three different points, a width is not positive, the columns are wrong, or
                the line ends far from its start.
        """
        rows = np.asarray(points, float)
        if rows.ndim != 2 or rows.shape[1] not in (2, 3, 4):
            raise ValueError(
                "a centre line has the columns x and y, and may add the width, or the widths right and left"
            )
        sides = np.full((len(rows), 1), 2 * half_width) if rows.shape[1] == 2 else rows[:, 2:]
        rows = np.hstack([rows[:, :2], sides if sides.shape[1] == 2 else np.tile(sides / 2, 2)])
        return _track(rows.tobytes(), is_uncorrected())

    @classmethod
    def read(cls, path: Path, half_width: float = 1.0) -> "Track":
        """Reads a track's centre line from a CSV file.

        Args:
            path: The file. Its columns are headed x, y, and optionally width, or right and left, in any order and among
                others. Without a header they are x and y, or x, y, right and left.
            half_width: The distance to each edge, for a file that gives no width.

        Returns:
            The track.

        Raises:
            ValueError: If the file cannot be read, its columns cannot be told apart, or its points make no track.
        """
        values, names = read_table(path)
        words = [set("".join(each if each.isalpha() else " " for each in name.lower()).split()) for name in names]
        found = {
            key: next((i for i, each in enumerate(words) if key in each), None)
            for key in ("x", "y", "right", "left", "width")
        }
        if found["x"] is not None and found["y"] is not None:
            wanted = ("x", "y", "right", "left") if None not in (found["right"], found["left"]) else ("x", "y", "width")
            values = values[:, [column for key in wanted if (column := found[key]) is not None]]
        elif values.shape[1] == 3 or (names and values.shape[1] > 2):
            raise ValueError(f"cannot tell the columns of {path.name}. Head them x, y, and width or right and left")
        return cls.around(values, half_width)

    def _look_up(self, table: str, position: Array, progress: Array | None) -> Array:
        period, stretches = self.length if table == "along" else None, self._stretches
        anywhere = self._whole.look_up(getattr(self._whole, table), position, None, period)
        if stretches is None or progress is None:
            return anywhere
        # With no progress yet, a car may stand anywhere on the track.
        starts_elsewhere = (progress == 0) & (stretches.look_up(stretches.clearances, position, progress) < 0)
        here = stretches.look_up(getattr(stretches, table), position, progress, period)
        return jnp.where(starts_elsewhere, anywhere, here)

    def clearance(self, position: Array, progress: Array | None = None) -> Array:
        """Looks up the distance from a position to the nearer edge of the track.

        Args:
            position: x and y. Further entries are ignored.
            progress: The distance driven so far. With it, only that part of the lap counts as the track, also where
                another part crosses it.

        Returns:
            The distance, which is negative off the track.
        """
        return self._look_up("clearances", position, progress)

    def progress(self, position: Array, before: Array) -> Array:
        """Looks up the distance along the centre line since the start, laps included.

        Args:
            position: x and y. Further entries are ignored.
            before: The progress a moment earlier, which must be less than half a lap away. It is 0 at the start.

        Returns:
            The progress at `position`.
        """
        gain = self._look_up("along", position, before) - before
        return before + gain - self.length * jnp.round(gain * (1 / self.length))


@functools.lru_cache(maxsize=4)
def _track(packed: bytes, uncorrected: bool) -> Track:
    rows = np.frombuffer(packed).reshape(-1, 4)
    rows = rows[np.any(rows[:, :2] != np.roll(rows[:, :2], -1, axis=0), axis=1)]  # a point may be repeated
    if len(rows) < 3 or rows[:, 2:].min() <= 0:
        raise ValueError("a centre line needs three different points, and positive widths")
    closed = np.vstack([rows, rows[:1]])
    gaps = np.linalg.norm(np.diff(closed[:, :2], axis=0), axis=1)
    if gaps[-1] > max(5 * gaps[:-1].max(), 2 * rows[:, 2:].max()):
        raise ValueError(f"the centre line ends {gaps[-1]:.3g} from its start. Give a whole lap")
    reach, marks = 2 * rows[:, 2:].max(), np.append(0, np.cumsum(gaps))
    low, high = rows[:, :2].min(axis=0) - reach, rows[:, :2].max(axis=0) + reach
    cell = max(rows[:, 2:].sum(axis=1).min() / _CELLS_ACROSS, (high - low).max() / _MOST_CELLS)
    along = np.arange(0, marks[-1], cell / 2)
    places = np.stack([np.interp(along, marks, column) for column in closed.T], axis=1)
    heading = np.angle((np.roll(places[:, :2], -1, axis=0) - places[:, :2]) @ [1, 1j])
    line, length = Line(places[:, :2], heading, along, places[:, 2], places[:, 3]), float(marks[-1])
    start, arena = (*line.places[0].tolist(), round(float(heading[0]), 6)), np.stack([low, high], axis=1).round(6)
    tables = whole(line, low, high, float(cell))
    stretches = by_stretches(line, length, float(cell)) if not uncorrected and meets_itself(line, length) else None
    return Track(length, start, arena.tolist(), tables.joined(stretches) if stretches else tables, stretches)
