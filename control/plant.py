"""The simulated world, which may differ from the planner's model of it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from mppilab.control.controllers.coloured import correlated
from mppilab.control.linalg import apply, cholesky
from mppilab.control.stream import Purpose, Words, normals, stream_key
from mppilab.control.system import System


class PlantState(NamedTuple):
    x: Array
    seen: Array  # x with observation noise
    actuators: Array  # the control that acts, which may lag the command
    gust: Array  # the last disturbance, before scaling to Σ_w


class PlantNoise(NamedTuple):
    """Standard normals for one step."""

    disturbance: Array  # (d,) rounded up to whole pairs
    observation: Array  # (n,)


def student_t(pairs: Array, dof: ArrayLike) -> Array:
    """Student's t with unit variance, from Box-Muller pairs: the same angle, a heavier radius (Bailey 1994)."""
    squared = jnp.repeat(pairs[0::2] ** 2 + pairs[1::2] ** 2, 2)
    stretch = jnp.where(squared > 0, jnp.expm1(squared / dof) / squared, 0)
    return pairs * jnp.sqrt((dof - 2) * stretch)


def draw_parameters(parameters: Mapping[str, Any], seed: Array, trial: Array) -> dict[str, Any]:
    """The plant's own parameters for one trial. A draw depends on the parameter's name, not on the others."""
    key = stream_key(seed, trial, Purpose.PLANT)
    drawn = dict(parameters)
    for name, value in parameters.items():
        if isinstance(value, Mapping) and set(value) in ({"uniform"}, {"normal"}):
            z = normals(key, zlib.crc32(name.encode()), 1)[0, 0]
            if "uniform" in value:
                low, high = value["uniform"]
                drawn[name] = low + (high - low) * ndtr(z)
            else:
                mean, std = value["normal"]
                drawn[name] = mean + std * z
    return drawn


@dataclass(frozen=True)
class Plant:
    """x' = f(x, u) + G w. `settings` is a spec's `plant` section."""

    system: System
    settings: Mapping[str, Any]

    def begin(self, seed: Array, trial: Array, episode: ArrayLike) -> PlantState:
        system = self.system
        key = stream_key(seed, trial, Purpose.START, episode)
        offset = 2 * ndtr(normals(key, 0, system.state_size)[:, 0]) - 1
        x = jnp.asarray(system.start, jnp.float32) + jnp.asarray(system.start_spread) * offset
        # A correlated disturbance starts in its steady state, as if from the step before the first.
        earlier = self.draw((key, key), 1)
        seen = self._observe(x, normals(key, 2, system.state_size)[:, 0])
        return PlantState(x, seen, jnp.zeros(system.control_size), self._gust(earlier.disturbance))

    @staticmethod
    def keys(seed: Array, trial: Array, episode: ArrayLike) -> tuple[Words, Words]:
        return (
            stream_key(seed, trial, Purpose.DISTURBANCE, episode),
            stream_key(seed, trial, Purpose.OBSERVATION, episode),
        )

    def draw(self, keys: tuple[Words, Words], step: ArrayLike) -> PlantNoise:
        size = self.system.disturbance_size
        return PlantNoise(
            normals(keys[0], step, size + size % 2)[:, 0], normals(keys[1], step, self.system.state_size)[:, 0]
        )

    def step(self, state: PlantState, u: Array, covariance: Array, noise: PlantNoise) -> PlantState:
        lag = jnp.asarray(self.settings["actuator_lag"])
        kept = jnp.where(lag > 0, jnp.exp(-self.system.dt / lag), 0)
        actuators = kept * state.actuators + (1 - kept) * u
        gust = correlated(state.gust, self._gust(noise.disturbance), self.settings["disturbance_correlation"])
        w = apply(cholesky(covariance), gust)
        x = self.system.step(state.x, actuators) + apply(self.system.disturbance_gain(state.x), w)
        return PlantState(x, self._observe(x, noise.observation), actuators, gust)

    def _gust(self, pairs: Array) -> Array:
        dof = self.settings["disturbance_dof"]
        return (pairs if dof is None else student_t(pairs, dof))[: self.system.disturbance_size]

    def _observe(self, x: Array, noise: Array) -> Array:
        return x + jnp.asarray(self.settings["observation_std"]) * noise
