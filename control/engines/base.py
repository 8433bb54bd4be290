"""What a physics engine does for a trial."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.clock import state_time
from mppilab.control.engines.library import ModelError
from mppilab.control.engines.mocap import Mocap

POSITIONS, VELOCITIES, FORCES = 1, 2, 3  # MuJoCo's stages, each of which needs those before it
LARGEST = 1e10  # MuJoCo calls a simulation unstable once a number exceeds this


class Reading(NamedTuple):
    """A slice of one flattened field of MuJoCo's data, and the stage that computes it."""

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

    kept: Array  # what the engine keeps between steps, such as its solver's warm start
    control: Array  # the one that acted last, disturbance included


class Order(NamedTuple):
    """For each state variable and each control of a plant's own file, its position in the planner's."""

    states: np.ndarray
    controls: np.ndarray


@dataclass(frozen=True, eq=False)
class Engine(abc.ABC):
    """A physics engine on one model, which serves as a system's `dynamics`.

    A state is qpos, qvel and act, end to end. It is NaN once the simulation has turned unstable.
    """

    name: ClassVar[str]

    model: Any
    substeps: int
    changes: Changes | None = None
    mocap: Mocap | None = None
    order: Order | None = None
    robot: Any = None  # the path length and the cells follow its position; None if the system names its own coordinates

    def __call__(self, x: Array, u: Array) -> Array:
        @jax.custom_jvp
        def step(x: Array, u: Array) -> Array:
            return self.advance(x, self.begin(), u, state_time())[0]

        @step.defjvp
        def refuse(*_: Any) -> Any:
            raise ModelError(
                "a MuJoCo model is never differentiated. Use a sampling controller, or take finite differences with "
                "system.slopes(x, u). A system that wraps these dynamics in its own needs a `disturbance` matrix"
            )

        return step(jnp.asarray(x, jnp.float32), jnp.asarray(u, jnp.float32))

    @property
    def resting(self) -> Array:
        """The keyframe's control."""
        control = self.model.initial.ctrl
        return jnp.asarray(control[np.argsort(self.order.controls)] if self.order else control, jnp.float32)

    @property
    def steps_per_control(self) -> Any:
        return self.substeps * (1 if self.changes is None else self.changes.finer)

    @property
    def step_seconds(self) -> Any:
        return self.model.compiled.opt.timestep / (1 if self.changes is None else self.changes.finer)

    def in_own_order(self, states: Any) -> Any:
        return states[..., self.order.states] if self.order else states

    def _own_controls(self, controls: Array) -> Array:
        return controls[..., self.order.controls] if self.order else controls

    def _in_planners_order(self, states: Array) -> Array:
        return states[..., np.argsort(self.order.states)] if self.order else states

    def _places(self, t: ArrayLike) -> Array | None:
        return self.mocap.at(t) if self.mocap else None

    def begin(self) -> Inner:
        return Inner(self._blank(), self.resting)

    def advance(self, x: Array, inner: Inner, u: Array, t: ArrayLike = 0.0) -> tuple[Array, Inner]:
        """Takes one control step from the time `t`, and returns the new state and `Inner`."""
        if not (self.mocap and self.mocap.moves):
            return self._advanced(x, inner, u, t, is_whole=True)

        def substep(i: Array, carry: tuple[Array, Inner]) -> tuple[Array, Inner]:
            return self.substep(*carry, u, t + i * self.step_seconds)

        return lax.fori_loop(0, self.steps_per_control, substep, (x, inner))

    def substep(self, x: Array, inner: Inner, u: Array, t: ArrayLike) -> tuple[Array, Inner]:
        """As `advance`, for a single one of the engine's own steps."""
        return self._advanced(x, inner, u, t, is_whole=False)

    def _advanced(self, x: Array, inner: Inner, u: Array, t: ArrayLike, is_whole: bool) -> tuple[Array, Inner]:
        reached, kept = self._step(self.in_own_order(x), inner.kept, self._own_controls(u), self._places(t), is_whole)
        return self._in_planners_order(reached), Inner(kept, u)

    def read(self, x: Array, u: Array, wanted: tuple[Reading, ...], t: ArrayLike = 0.0) -> Array:
        """The wanted readings at the state x, end to end. Only those of forces depend on the control u."""
        return self._read(self.in_own_order(x), self._own_controls(u), wanted, self._places(t))

    @abc.abstractmethod
    def _blank(self) -> Array:
        """The value of `Inner.kept` before the first step."""

    @abc.abstractmethod
    def _step(self, x: Array, kept: Array, u: Array, places: Array | None, is_whole: bool) -> tuple[Array, Array]:
        """Takes a control step if `is_whole`, and else one substep. Returns the new state and `kept`.

        States and controls are in the model's own order, and the mocap bodies stand at `places`.
        """

    @abc.abstractmethod
    def _read(self, x: Array, u: Array, wanted: tuple[Reading, ...], places: Array | None) -> Array: ...

    @abc.abstractmethod
    def paths(self, x: Array, controls: Array, wanted: tuple[Reading, ...], t: ArrayLike) -> tuple[Array, Array]:
        """A planner's rollouts from the time `t`.

        Controls (rollouts, horizon, m) give the states reached and their readings, each (rollouts, horizon, ...).
        """

    def rollout_bytes(self, horizon: int) -> int:
        """How many bytes of the device's memory one rollout takes."""
        return 8 * horizon * self.model.state_size
