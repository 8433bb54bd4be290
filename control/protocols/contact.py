"""Whether a move between two states touches an obstacle on the way."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.system import System
from mppilab.control.tuned.lanes import for_a_gpu, lane_min
from mppilab.control.tuned.rollouts import on_lanes

_SAMPLES, _SAMPLES_WITHOUT_CLEARANCE = 32, 256
_FEWEST_SAMPLES = 4
_FINEST = 2.0**-13  # the shortest stride, as a share of the move


def first_contact(system: System, before: Array, after: Array, t: Array, dt: Array, parts: int = 1) -> Array:
    """The share of the straight move at which it collides, or ∞ if it does not before its end.

    The move is sampled evenly. Where the clearance leaves room for an obstacle between two samples, it is also
    walked in strides no longer than the clearance. The `parts` of one control step share its samples.
    """
    move, count = system.difference(after, before), _SAMPLES if system.clearance else _SAMPLES_WITHOUT_CLEARANCE
    count = max(count // parts, _FEWEST_SAMPLES)
    # On a GPU, XLA would compute these in a kernel of their own, in every turn of its loop.
    shares = jnp.asarray(((np if for_a_gpu() else jnp).arange(count) + 0.5) / count)

    def room(share: Array) -> Array:
        """The clearance, and −1 exactly where it collides."""
        x, then = system.moved(before, share * move), t + share * dt
        clearance = system.clearance_at(x, then)
        return jnp.where(system.has_collided(x, then), -1, jnp.where(clearance > 0, clearance, 0))

    rooms, length = on_lanes(room, shares), jnp.linalg.norm(move)  # never less than the position's move

    def look_closely() -> Array:
        def stride(walk: tuple[Array, Array]) -> tuple[Array, Array]:
            """Walks on by the clearance, and always by a little.

            XLA may compute the room twice, and at an edge round it to both signs.
            """
            share, left = walk[0], room(walk[0])
            return share + jnp.maximum(left / length, _FINEST), jnp.where(left < 0, share, jnp.inf)

        sampled, near = lane_min(jnp.where(rooms < 0, shares, jnp.inf)), rooms < length / count
        if not system.clearance:
            return sampled
        first, last = (lane_min(jnp.where(near, each, 1)) - 0.5 / count for each in (shares, -shares))
        start = jnp.maximum(first, _FINEST), sampled
        return lax.while_loop(lambda walk: jnp.isinf(walk[1]) & (walk[0] < -last), stride, start)[1]

    return lax.cond(lane_min(rooms) < length / count, look_closely, lambda: jnp.float32(jnp.inf))
