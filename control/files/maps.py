"""Occupancy maps in the format of ROS's map server, as distances to the nearest obstacle."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.files.text import decode


@dataclass(frozen=True)
class OccupancyMaps:
    """One map or several. Unknown cells, and all beyond a map's edge, count as obstacles."""

    distances: np.ndarray  # (maps, rows, columns) in metres, negative inside; row 0 has the lowest y
    frames: np.ndarray  # (maps, 4): the x, y and yaw of the grid's corner, and the side of a cell
    arena: list[list[float]]  # [low, high] of x and of y, around them all

    def __len__(self) -> int:
        return len(self.distances)

    def clearance(self, position: Array, which: ArrayLike = 0) -> Array:
        """From the cell that holds (x, y) to the nearest blocked cell, in map number `which`."""
        left, bottom, yaw, side = jnp.asarray(self.frames)[which]
        cosine, sine, (_, rows, columns) = jnp.cos(yaw) / side, jnp.sin(yaw) / side, self.distances.shape
        x, y = position[0] - left, position[1] - bottom
        row, column = jnp.clip(cosine * y - sine * x, 0, rows - 1), jnp.clip(cosine * x + sine * y, 0, columns - 1)
        return jnp.asarray(self.distances)[which, row.astype(jnp.int32), column.astype(jnp.int32)]


def _description(path: Path) -> dict[str, Any]:
    from ruamel.yaml import YAML, YAMLError

    try:
        given = {
            "negate": 0,
            "free_thresh": 0.196,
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


def _free_cells(path: Path, about: dict[str, Any]) -> np.ndarray:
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
    return ((occupied < about["free"]) & (pixels[..., 3] == 255))[::-1]


@functools.lru_cache(maxsize=2)
def _read(paths: tuple[Path, ...], _: tuple[float, ...]) -> OccupancyMaps:
    from scipy import ndimage

    descriptions = list(map(_description, paths))
    grids = list(map(_free_cells, paths, descriptions))
    rows, columns = np.max([grid.shape for grid in grids], axis=0)
    distances, frames, corners = [], [], []
    for grid, about in zip(grids, descriptions, strict=True):
        (x, y, yaw, side), (height, width) = about["frame"], grid.shape
        free = np.pad(grid, ((1, 1 + rows - height), (1, 1 + columns - width)))  # in a blocked border
        between_centres = ndimage.distance_transform_edt(free) - ndimage.distance_transform_edt(~free)
        distances.append((side * (between_centres - np.where(free, 0.5, -0.5))).astype(np.float32))
        corner, cell = complex(x, y), side * np.exp(1j * yaw)
        outer = corner - (1 + 1j) * cell
        frames.append([outer.real, outer.imag, yaw, side])
        corners += [corner + cell * complex(across, up) for across in (0, width) for up in (0, height)]
    arena = [[round(float(end(part)), 6) for end in (np.min, np.max)] for part in (np.real(corners), np.imag(corners))]
    return OccupancyMaps(np.stack(distances), np.array(frames, np.float32), arena)


def read_maps(path: Path) -> OccupancyMaps:
    """A map's YAML file, or every one in a folder, in the order of their names."""
    path = Path(path)
    paths = (
        sorted(each for each in path.rglob("*") if each.suffix.lower() in (".yaml", ".yml"))
        if path.is_dir()
        else [path]
    )
    if not paths:
        raise ValueError(f"the folder {path.name} holds no ROS map. Give each map its YAML file")
    return _read(tuple(paths), tuple(each.stat().st_mtime for each in (path, *paths)))
