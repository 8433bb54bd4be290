"""Tests a control step for collisions along its whole way, and not only at its end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.protocols.contact import first_contact
from mppilab.control.system import System
from mppilab.control.tuned.trees import choose


class Passage(NamedTuple):
    """Where and when a step ends, and whether it collided. A step that collides ends at the collision."""

    x: Array
    t: Array
    collided: Array
    clearance: Array  # the least on the way

    @classmethod
    def begin(cls, x: Array, t: Array) -> "Passage":
        return cls(x, t, jnp.array(False), jnp.float32(jnp.inf))

    def then(self, later: "Passage") -> "Passage":
        """This passage followed by a later one, which is ignored if this one collided."""
        return choose(self.collided, self, later._replace(clearance=jnp.minimum(self.clearance, later.clearance)))


def straight(world: System, before: Array, after: Array, t: Array, then: Array, dt: Array, parts: int = 1) -> Passage:
    """The passage of one straight move, from the time `t` to `then`.

    With swept collisions, a move that passes through an obstacle ends in it.
    """
    collided = world.has_collided(after, then)
    if world.collisions == "swept":
        share = first_contact(world, before, after, t, dt, parts)
        passed = (share < 1) & ~collided
        after = jnp.where(passed, world.moved(before, share * world.difference(after, before)), after)
        then, collided = jnp.where(passed, t + share * dt, then), passed | collided
    return Passage(after, then, collided, world.clearance_at(after, then))
