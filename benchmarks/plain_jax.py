"""The peer: MPPI as an expert writes it in plain JAX, `vmap` over `scan` with `jax.random.normal`.

It has a fixed covariance and its parameters compiled in, and records nothing but the final state, so it
does less per step than mppilab. Episodes never end early.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

ROLLOUTS, HORIZON, DT, STD = 128, 15, 0.1, 0.25
DISCS = ((-1.5, -1.2, 0.9), (1.5, 1.2, 0.9), (-1, 2, 0.8), (2, -1.5, 0.8), (3.6, 1.6, 0.5), (1.6, 3.4, 0.5))


class Uav:
    start, limits = (-4.0, -4.0, 0.0, 0.0), (3.0, 3.0)

    @staticmethod
    def dynamics(x: Array, u: Array) -> Array:
        return x + DT * jnp.concatenate([x[2:], u])

    @staticmethod
    def cost(x: Array) -> Array:
        hit = (jnp.abs(x[0]) > 5) | (jnp.abs(x[1]) > 5)
        for px, py, radius in DISCS:
            hit |= (x[0] - px) ** 2 + (x[1] - py) ** 2 < radius**2
        return (x[0] - 3.5) ** 2 + (x[1] - 3.5) ** 2 + 0.1 * (x[2] ** 2 + x[3] ** 2) + 1000.0 * hit

    @staticmethod
    def gust(x: Array) -> Array:
        return jnp.where(x[0] >= 0, jnp.where(x[1] >= 0, 0.8, 0.5), jnp.where(x[1] >= 0, 0.3, 0.1))


class Ugv:
    start, limits = (-4.0, -2.0, 0.0, 0.0), (3.0, 0.6)

    @staticmethod
    def dynamics(x: Array, u: Array) -> Array:
        return x + DT * jnp.stack([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), u[0], x[2] * jnp.tan(u[1])])

    @staticmethod
    def cost(x: Array) -> Array:
        along, across = jnp.maximum(jnp.abs(x[0] - 1.5) - 1.5, 0), jnp.maximum(1 - jnp.abs(x[1]), 0)
        hit = (jnp.abs(x[0]) > 4.5) | (jnp.abs(x[1]) > 4.5) | (along**2 + across**2 < 0.25)
        return 10 * ((x[0] - 4) ** 2 + x[1] ** 2) + x[2] ** 2 + 1000.0 * hit

    @staticmethod
    def gust(x: Array) -> Array:
        return jnp.where((x[0] >= 0) & (x[0] < 3) & (x[1] >= -1) & (x[1] < 1), 0.6, 0.1)


VEHICLES: dict[str, type[Uav] | type[Ugv]] = {"uav": Uav, "ugv": Ugv}


def episode(vehicle: type[Uav] | type[Ugv], steps: int, unroll: int, key: Array) -> Array:
    limits = jnp.array(vehicle.limits)[:, None]

    def stage(x: Array, v: Array) -> tuple[Array, Array]:
        x = vehicle.dynamics(x, v)
        return x, vehicle.cost(x) + 0.5 * (v[0] ** 2 + v[1] ** 2) / STD**2

    def step(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        x, plan = carry
        sampling, wind = jax.random.split(key)
        v = jnp.clip(plan[..., None] + STD * jax.random.normal(sampling, (HORIZON, 2, ROLLOUTS)), -limits, limits)
        _, costs = lax.scan(stage, jnp.tile(x[:, None], ROLLOUTS), v, unroll=unroll)
        plan = v @ jax.nn.softmax(-costs.sum(axis=0))
        x = vehicle.dynamics(x, plan[0]).at[2:].add(DT * vehicle.gust(x) * jax.random.normal(wind, (2,)))
        return (x, jnp.concatenate([plan[1:], jnp.zeros((1, 2))])), None

    start = jnp.array(vehicle.start), jnp.zeros((HORIZON, 2))
    return lax.scan(step, start, jax.random.split(key, steps))[0][0]


def compiled(name: str, batch: int, steps: int, unroll: int) -> Callable[[], object]:
    """Runs `batch` episodes of `steps` steps."""
    keys = jax.random.split(jax.random.key(0), batch)
    episodes = jax.jit(jax.vmap(functools.partial(episode, VEHICLES[name], steps, unroll)))
    program = episodes.lower(keys).compile({"xla_cpu_prefer_vector_width": 512})
    return lambda: jax.block_until_ready(program(keys))
