"""The true disturbance covariance Σ_w(x, k), from the mapping under a spec's `environment.noise`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.grid import Grid
from mppilab.control.linalg import total


@dataclass(frozen=True)
class NoiseField:
    """The true covariance in layers.

    A background or a measured grid comes first, then regions that replace it, then bumps that add to it.
    """

    layers: Mapping[str, Any]
    grid: Grid
    size: int  # of the disturbance

    def at(self, position: list[Array], k: ArrayLike) -> Array:
        """The covariance, (d, d), at a position inside the arena, at step k."""
        covariance = self._still(self.layers, position)
        if drift := self.layers.get("drift"):
            covariance += self.drift_progress(k) * (self._still(drift["to"], position) - covariance)
        return covariance

    def in_cells(self, k: ArrayLike = 0) -> Array:
        """(d, d, cells): the field at every cell's centre."""
        centres = [jnp.asarray(values, jnp.float32) for values in self.grid.centre(np.arange(self.grid.size))]
        return jax.vmap(self.at, (0, None), -1)(centres, k)

    def drift_progress(self, k: ArrayLike) -> Array:
        """How far the drift has gone at step k: 0 up to its start, and 1 from its end.

        A drift of the kind "step" is 1 from its start.
        """
        drift = self.layers["drift"]
        if drift["kind"] == "step":
            return jnp.where(k >= drift["start"], 1.0, 0.0)
        return jnp.clip((k - drift["start"]) / (drift["end"] - drift["start"]), 0, 1)

    def _still(self, layers: Mapping[str, Any], position: list[Array]) -> Array:
        """The covariance that these layers give at a position, without any drift."""
        if layers.get("measured") is not None:
            measured = jnp.asarray(layers["measured"])  # (*cells, d, d), over the whole arena
            cell = replace(self.grid, shape=measured.shape[:-2]).cell_at(position)
            covariance = measured.reshape(-1, self.size, self.size)[cell]
        else:
            covariance = self._level(layers)
        for region in layers.get("regions", ()):
            inside = jnp.array(True)
            for value, (low, high) in zip(position, region["box"], strict=True):
                inside &= (low <= value) & (value < high)
            covariance = jnp.where(inside, self._level(region), covariance)
        for bump in layers.get("bumps", ()):
            squared = total((value - centre) ** 2 for value, centre in zip(position, bump["centre"], strict=True))
            covariance += jnp.exp(-squared / (2 * bump["width"] ** 2)) * self._level(bump)
        return covariance * layers.get("scale", 1.0) ** 2

    def _level(self, layer: Mapping[str, Any]) -> Array:
        if layer.get("covariance") is not None:
            return jnp.asarray(layer["covariance"], jnp.float32)
        return jnp.asarray(layer["std"], jnp.float32) ** 2 * jnp.eye(self.size)
