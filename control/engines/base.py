"""What a physics engine does for a trial."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mppilab.control.engines.library import ModelError

POSITIONS, VELOCITIES, FORCES = 1, 2, 3  # MuJoCo's stages, each of which needs those before it
LARGEST = 1e10  # beyond which MuJoCo calls a number bad


class Reading(NamedTuple):
    """Some numbers of a flattened field of MuJoCo's data."""

    field: str
    first: int
    size: int
    stage: int = POSITIONS


class Changes(NamedTuple):
    """How a plant differs from its model: a factor for each body, geom and actuator, and a divisor of the timestep."""

    mass: Any
    friction: Any
    gain: Any
    finer: Any


class Inner(NamedTuple):
    """What a plant carries besides its state, so that its steps are those of one unbroken simulation."""

    kept: Array  # the engine's own
    control: Array  # the one that acted last, disturbance included


@dataclass(frozen=True, eq=False)
class Engine(abc.ABC):
    """It is a system's `dynamics`. A state is qpos, qvel and act, end to end, and NaN once it has turned unstable."""

    name: ClassVar[str]

    model: Any
    substeps: int
    changes: Changes | None = None

    def __call__(self, x: Array, u: Array) -> Array:
        @jax.custom_jvp
        def step(x: Array, u: Array) -> Array:
            return self.advance(x, self.begin(), u)[0]

        @step.defjvp
        def refuse(*_: Any) -> Any:
            raise ModelError(
                "a MuJoCo model is never differentiated. Use a sampling controller, or take finite differences with "
                "system.slopes(x, u). A system that wraps these dynamics in its own needs a `disturbance` matrix"
            )

        return step(jnp.asarray(x, jnp.float32), jnp.asarray(u, jnp.float32))

    @abc.abstractmethod
    def begin(self) -> Inner: ...

    @abc.abstractmethod
    def advance(self, x: Array, inner: Inner, u: Array) -> tuple[Array, Inner]:
        """One control step."""

    @abc.abstractmethod
    def read(self, x: Array, u: Array, wanted: tuple[Reading, ...]) -> Array:
        """The readings of this very state, end to end. Only those of forces depend on the control."""

    @abc.abstractmethod
    def paths(self, x: Array, controls: Array, wanted: tuple[Reading, ...]) -> tuple[Array, Array]:
        """For controls (rollouts, horizon, m), the states reached and their readings, each (rollouts, horizon, ...)."""

    def rollout_bytes(self, horizon: int) -> int:
        """Of the device's memory, for one rollout."""
        return 8 * horizon * self.model.state_size
