"""Running reductions of per-step measurements, held in one vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

_COMBINE: dict[str, Any] = {
    "mean": jnp.add,
    "sum": jnp.add,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "last": lambda _, latest: latest,
}
_EMPTY = {"min": float("inf"), "max": -float("inf")}


@dataclass(frozen=True)
class Tally:
    reductions: Mapping[str, str]

    def empty(self) -> Array:
        return jnp.array([_EMPTY.get(how, 0.0) for how in self.reductions.values()])

    def add(self, totals: Array, values: Mapping[str, Any]) -> Array:
        return jnp.array(
            [
                _COMBINE[how](totals[i], jnp.asarray(values[name], jnp.float32))
                for i, (name, how) in enumerate(self.reductions.items())
            ]
        )

    def results(self, totals: Array, steps: Array) -> dict[str, Array]:
        return {
            name: totals[i] / steps if how == "mean" else totals[i]
            for i, (name, how) in enumerate(self.reductions.items())
        }
