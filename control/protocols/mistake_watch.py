"""Watches every step for signs of a modelling mistake, such as an undeclared angle."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.linalg import cholesky, product
from mppilab.control.system import System

LARGE_COORDINATE = 1e4  # where float32's spacing reaches a thousandth
_COARSE = 1e-3  # float32's spacing is too coarse above this share of the largest move
_VANISHED = 1e-6  # a component has vanished below this share of its largest squared effect
_NOTICED_SHARE = 0.02  # G must lose rank in more than this share of the steps


def too_coarse(size: Any, move: Any) -> Any:
    """Whether float32's spacing at a coordinate of this size is a fair part of its largest move."""
    return (size >= LARGE_COORDINATE) & (size * 2.0**-23 > _COARSE * move)


class Watch(NamedTuple):
    """The running extremes and counts from which `doubts` tells a mistake."""

    largest: Array  # (3, n): each coordinate's size, its move, and its move modulo a turn
    # These two are kept only for the default G, since a given one is constant and was checked.
    effects: Array | None  # (d,): each component's largest squared effect
    counts: Array | None  # (3,): all steps, those where G had lost rank, and those where it was NaN

    @classmethod
    def begin(cls, system: System) -> "Watch":
        if system.engine:  # it wraps no angle, though an impact may change a speed by about 2π
            return cls(jnp.zeros((3, system.state_size)).at[2].set(math.pi), None, None)
        of_gain = (jnp.zeros(system.control_size), jnp.zeros(3)) if system.disturbance is None else (None, None)
        return cls(jnp.zeros((3, system.state_size)), *of_gain)

    def after(self, x: Array, move: Array, gain: Array | None) -> "Watch":
        seen = jnp.abs(jnp.stack([x, move, move - math.tau * jnp.floor(move * (1 / math.tau) + 0.5)]))
        largest = jnp.where(seen > self.largest, seen, self.largest)
        if self.effects is None or self.counts is None or gain is None:
            return self._replace(largest=largest)
        gram = product(gain.T, gain)
        effects = jnp.fmax(self.effects, jnp.diagonal(gram))
        lost = jnp.any(jnp.diagonal(cholesky(gram)) ** 2 <= _VANISHED * effects)
        undefined = jnp.any(jnp.isnan(gain)) & (jnp.max(jnp.abs(x)) < 1e12)  # not in a state that has blown up
        return Watch(largest, effects, self.counts + jnp.array([True, lost, undefined]))

    def doubts(self) -> Array:
        """Four flags, each 0 if all is well.

        They are for an angle that wraps, float32 that is too coarse, a G that lost rank, and a G that was NaN. The
        first two hold 1 + the index of the coordinate at fault.
        """
        size, move, wrapped = self.largest
        jumps = (move > math.pi) & (wrapped < 1) & (jnp.maximum(size, move) < math.tau + 1)
        steps, lost, undefined = jnp.zeros(3) if self.counts is None else self.counts
        found = [jnp.where(jnp.any(each), jnp.argmax(each) + 1, 0) for each in (jumps, too_coarse(size, move))]
        return jnp.array([*found, lost > jnp.maximum(_NOTICED_SHARE * steps, 1), undefined > 0], jnp.int32)
