"""The `uav` as a user would write it, with whole-array operations and none of mppilab's helpers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import System

DISCS = ((-1.5, -1.2, 0.9), (1.5, 1.2, 0.9), (-1, 2, 0.8), (2, -1.5, 0.8), (3.6, 1.6, 0.5), (1.6, 3.4, 0.5))
WIND = [
    {"box": [[0, 5], [0, 5]], "std": 0.8},
    {"box": [[0, 5], [-5, 0]], "std": 0.5},
    {"box": [[-5, 0], [0, 5]], "std": 0.3},
]


def build(goal: Any = (3.5, 3.5), discs: Any = DISCS, q_v: float = 0.1, dt: float = 0.1) -> System:
    goal, discs = jnp.array(goal), jnp.array(discs)

    def collides(x: Array) -> Array:
        inside = jnp.sum((x[:2] - discs[:, :2]) ** 2, axis=1) < discs[:, 2] ** 2
        return jnp.any(inside) | jnp.any(jnp.abs(x[:2]) > 5)

    def cost(x: Array, u: Array) -> Array:
        return jnp.sum((x[:2] - goal) ** 2) + q_v * x[2:] @ x[2:] + 1000 * collides(x)

    return System(
        dynamics=lambda x, u: x + dt * jnp.concatenate([x[2:], u]),
        cost=cost,
        start=[-4, -4, 0, 0],
        control_limits=[3, 3],
        cell_coordinates=[0, 1],
        noise={"std": 0.1, "regions": WIND},
        at_goal=lambda x: jnp.linalg.norm(x[:2] - goal) < 0.5,
        collides=collides,
    )
