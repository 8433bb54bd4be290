"""Occupancy maps in the format of ROS's map server, as distances to the nearest obstacle."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.files.build_context import is_uncorrected, note_maps
from mppilab.control.files.look_up import look_up
from mppilab.control.files.text import decode

# Each cell's side is split into this many parts, so that a distance varies by under half a cell within a part.
_PARTS = 3
_DEPTH = 16  # cells beyond the free ones that are kept, so that a cost can still tell deep from shallow
_UNKNOWN = 0.196  # the occupancy of the grey that ROS gives unknown cells, and its usual `free_thresh`


@dataclass(frozen=True)
class OccupancyMaps:
    """One occupancy map or several, as distances to the nearest obstacle. `read_maps` makes them.

    Unknown cells, and everything beyond a map's edge, count as obstacles. `len(maps)` is the number of maps.

    Attributes:
        distances: (maps, rows, columns) in metres, and negative inside an obstacle. Row 0 has the lowest y.
        frames: (maps, 4): the x and y of each grid's corner in metres, its yaw in radians, and the side of its squares
            in metres.
        arena: [low, high] of x and of y, in metres, around all the maps.
        cautions: Warnings about the files, such as grey cells that are read as free.
    """

    distances: np.ndarray
    frames: np.ndarray
    arena: list[list[float]]
    cautions: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.distances)

    def clearance(self, position: Array, which: ArrayLike = 0) -> Array:
        """Looks up the distance from a position to the nearest blocked cell.

        Args:
            position: x and y in metres. Further entries are ignored, so a state that begins with them will do.
            which: The map's number, from 0.

        Returns:
            The distance in metres, negative inside an obstacle. In free space it is never more than the true one, and
            at most half a cell less.
        """
        left, bottom, yaw, side = jnp.asarray(self.frames)[which]
        cosine, sine, (_, rows, columns) = jnp.cos(yaw) / side, jnp.sin(yaw) / side, self.distances.shape
        x, y = position[0] - left, position[1] - bottom
        row, column = jnp.clip(cosine * y - sine * x, 0, rows - 1), jnp.clip(cosine * x + sine * y, 0, columns - 1)
        return look_up(self.distances, [which], row, column)


def _description(path: Path) -> dict[str, Any]:
    from ruamel.yaml import YAML, YAMLError

    try:
        given = {
            "negate": 0,
            "free_thresh": _UNKNOWN,
            **YAML(typ="safe", pure=True).load(decode(path.read_bytes(), path.name)),
        }
        x, y, yaw = map(float, given["origin"])
        side, free = float(given["resolution"]), float(given["free_thresh"])
        if side > 0:
            image = str(given["image"]).replace("\\", "/")
            return {
                "image": image,
                "frame": (x, y, yaw, side),
                "negate": bool(int(given["negate"])),
                "free": free,
                "mode": given.get("mode"),
            }
    except (YAMLError, KeyError, TypeError, ValueError):
        pass
    raise ValueError(
        f"{path.name} is no ROS map. Give a YAML file with `image`, a positive `resolution` and `origin: [x, y, yaw]`"
    )


def _occupancy(path: Path, about: dict[str, Any]) -> np.ndarray:
    """The occupancy of each cell of the map's image: 0 for a free one, and more for a blocked one.

    A transparent pixel is blocked.
    """
    from PIL import Image

    places = (path.parent / Path(about["image"]).name, path.parent / about["image"])
    found = [each for each in places[:: 1 if Path(about["image"]).is_absolute() else -1] if each.is_file()]
    if not found:
        raise ValueError(f"{path.name} names the image {about['image']}, which is not beside it. Put it there")
    try:
        with Image.open(found[0]) as image:
            pixels = np.asarray(image.convert("RGBA"), float)
            grey = np.asarray(image) / 257 if image.mode.startswith("I") else pixels[..., :3].mean(axis=-1)
    except (OSError, ValueError) as error:
        raise ValueError(f"{found[0].name} is no image that can be read ({error}). Save it as PGM or PNG") from None
    occupied = grey / 100 if about["mode"] == "raw" else grey / 255 if about["negate"] else 1 - grey / 255
    return np.where(pixels[..., 3] == 255, occupied, np.inf)[::-1]


def _grey_cautions(path: Path, about: dict[str, Any], occupancy: np.ndarray) -> list[str]:
    count = np.count_nonzero((occupancy > _UNKNOWN) & (occupancy < about["free"]))
    if not count or about["mode"] == "raw":
        return []
    return [
        f"{path.name} has {count:,} grey cells that look unknown, and its free_thresh of {about['free']:g} reads them "
        f"as free, as ROS does. To make them collide, set free_thresh: {_UNKNOWN}."
    ]


def _from_centres(free: np.ndarray) -> np.ndarray:
    """The distance from each cell's centre to the nearest cell of the other kind, in cells.

    It is negative in a blocked cell.
    """
    from scipy import ndimage

    between_centres = ndimage.distance_transform_edt(free) - ndimage.distance_transform_edt(~free)
    return between_centres - np.where(free, 0.5, -0.5)


def _from_parts(free: np.ndarray) -> np.ndarray:
    """The least distance from each part of a free cell to a blocked cell, in cells.

    That is the distance between their centres once every blocked cell has grown by one part all round.
    """
    from scipy import ndimage

    def in_parts(cells: np.ndarray) -> np.ndarray:
        return cells.repeat(_PARTS, axis=0).repeat(_PARTS, axis=1)

    is_clear = ndimage.minimum_filter(is_free := in_parts(free), 3)
    nearest = ndimage.distance_transform_edt(is_clear, return_distances=False, return_indices=True)
    distances, columns = in_parts(_from_centres(free).astype(np.float32)), np.arange(is_free.shape[1])
    for row, (near_rows, near_columns) in enumerate(nearest.swapaxes(0, 1)):  # all at once would take gigabytes
        np.copyto(distances[row], np.hypot(near_rows - row, near_columns - columns) / _PARTS, where=is_free[row])
    return distances


def _near_free_cells(free: np.ndarray) -> tuple[complex, np.ndarray]:
    """Crops the map to near its free cells, since most of a SLAM map is unknown.

    Returns the crop's corner, as column + row · 1j, and its cells.
    """
    rows, columns = (np.flatnonzero(free.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return 0j, free
    bottom, left = max(rows[0] - _DEPTH, 0), max(columns[0] - _DEPTH, 0)
    return complex(left, bottom), free[bottom : rows[-1] + _DEPTH + 1, left : columns[-1] + _DEPTH + 1]


@functools.lru_cache(maxsize=2)
def _read(paths: tuple[Path, ...], uncorrected: bool, _: tuple[float, ...]) -> OccupancyMaps:
    grids, frames, corners, cautions = [], [], [], []
    for path in paths:
        occupancy = _occupancy(path, about := _description(path))
        (x, y, yaw, side), (height, width), free = about["frame"], occupancy.shape, occupancy < about["free"]
        corner, cell = complex(x, y), side * np.exp(1j * yaw)
        first, free = (0j, free) if uncorrected else _near_free_cells(free)
        outer = corner + (first - 1 - 1j) * cell
        grids.append((free, side))
        frames.append([outer.real, outer.imag, yaw, side if uncorrected else side / _PARTS])
        corners += [corner + cell * complex(across, up) for across in (0, width) for up in (0, height)]
        cautions += _grey_cautions(path, about, occupancy)
    shape, distances = np.max([free.shape for free, _ in grids], axis=0), []
    for free, side in grids:
        bordered = np.pad(free, [(1, 1 + missing) for missing in shape - free.shape])
        distances.append((side * (_from_centres if uncorrected else _from_parts)(bordered)).astype(np.float32))
    arena = [[round(float(end(part)), 6) for end in (np.min, np.max)] for part in (np.real(corners), np.imag(corners))]
    return OccupancyMaps(np.stack(distances), np.array(frames, np.float32), arena, tuple(cautions))


def read_maps(path: Path) -> OccupancyMaps:
    """Reads occupancy maps in the format of ROS's map server.

    Args:
        path: A map's YAML file, or a folder. Every YAML file in a folder is read, in the order of their names.

    Returns:
        The maps.

    Raises:
        ValueError: If a file is no ROS map, its image is missing or unreadable, or the folder holds no map.
        OSError: If `path` does not exist or cannot be read.
    """
    path = Path(path)
    paths = (
        sorted(each for each in path.rglob("*") if each.suffix.lower() in (".yaml", ".yml"))
        if path.is_dir()
        else [path]
    )
    if not paths:
        raise ValueError(f"the folder {path.name} holds no ROS map. Give each map its YAML file")
    maps = _read(tuple(paths), is_uncorrected(), tuple(each.stat().st_mtime for each in (path, *paths)))
    note_maps(maps)
    return maps
