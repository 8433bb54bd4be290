"""What a control step meets on its way, and not only at its end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.protocols.contact import first_contact
from mppilab.control.system import System
from mppilab.control.tuned.trees import choose


class Passage(NamedTuple):
    """A step ends where it first collides."""

    x: Array
    t: Array
    collided: Array
    clearance: Array  # the least on the way

    @classmethod
    def begin(cls, x: Array, t: Array) -> "Passage":
        return cls(x, t, jnp.array(False), jnp.float32(jnp.inf))

    def then(self, later: "Passage") -> "Passage":
        return choose(self.collided, self, later._replace(clearance=jnp.minimum(self.clearance, later.clearance)))


def straight(world: System, before: Array, after: Array, t: Array, then: Array, dt: Array, parts: int = 1) -> Passage:
    """One move, from the time `t` to `then`. A swept one that passes through an obstacle ends in it."""
    collided = world.has_collided(after, then)
    if world.collisions == "swept":
        share = first_contact(world, before, after, t, dt, parts)
        passed = (share < 1) & ~collided
        after = jnp.where(passed, world.moved(before, share * world.difference(after, before)), after)
        then, collided = jnp.where(passed, t + share * dt, then), passed | collided
    return Passage(after, then, collided, world.clearance_at(after, then))
