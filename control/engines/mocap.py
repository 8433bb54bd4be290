"""Where a model's mocap bodies stand, in each trial and at each time."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.engines.library import ModelError


def _as_position(name: str, given: Any) -> Array:
    try:
        position = jnp.asarray(given, jnp.float32)
    except (TypeError, ValueError):
        position = None
    if position is None or position.shape != (3,):
        raise ModelError(f"`mocap` needs x, y and z for {name!r}, or a function of t that returns them")
    return position


class Mocap:
    """The positions of a model's mocap bodies.

    `places` maps some of their names to a position or a function of t. The other bodies stay where the keyframe has
    them.
    """

    def __init__(self, model: Any, places: Mapping[str, Any]) -> None:
        if not isinstance(places, Mapping):
            raise ModelError("`mocap` maps the names of bodies to their positions, as in {'mark': [1, 0, 0]}")
        self._initial, self._places = model.initial.mocap_pos, places
        self.numbers = {name: int(model.compiled.body_mocapid[model.find("body", name)]) for name in places}
        for name in (name for name, number in self.numbers.items() if number < 0):
            raise ModelError(f'{model.path.name} does not let `mocap` place {name!r}. Give that body mocap="true"')
        self.moves = any(map(callable, places.values()))
        jax.eval_shape(self.at, jnp.float32(0))

    def at(self, t: ArrayLike) -> Array:
        """The position of every mocap body at the time `t`, (mocap bodies, 3)."""
        positions = jnp.asarray(self._initial, jnp.float32)
        for name, place in self._places.items():
            given = place(jnp.asarray(t, jnp.float32)) if callable(place) else place
            positions = positions.at[self.numbers[name]].set(_as_position(name, given))
        return positions
