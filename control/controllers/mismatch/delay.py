"""Planning for a plant whose commands act late: from the state in which the next one will find it.

It is the predictor of Smith (1957), with the planner's own model.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.system import System


def predicted(system: System, x: Array, t: ArrayLike, sent: Array, delay: ArrayLike) -> tuple[Array, Array]:
    """The state and the time after the commands that are still on their way. `sent` has the newest first."""
    reached = lax.fori_loop(0, delay, lambda i, x: system.step(x, sent[delay - 1 - i], t + i * system.dt), x)
    return reached, jnp.asarray(t + delay * system.dt)
