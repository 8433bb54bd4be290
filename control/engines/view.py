"""The `s` that a MuJoCo system's functions get in place of a state vector."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control.clock import now, state_time
from mppilab.control.engines.base import Engine, Inner, Reading
from mppilab.control.engines.differences import with_slope

_ACTING: ContextVar[Array | None] = ContextVar("acting", default=None)


@contextlib.contextmanager
def sensing(inner: Inner | None) -> Iterator[None]:
    """`collides(s)` has no argument for the control, on which a force depends, so it learns the plant's here."""
    token = _ACTING.set(None if inner is None else inner.control)
    try:
        yield
    finally:
        _ACTING.reset(token)


class View:
    """Everything in it describes one state: nothing lags a step behind, as it does after `mj_step`."""

    def __init__(self, model: Any, x: Array, read: Callable[[Reading], Array]) -> None:
        self._model, self._read = model, read
        positions, velocities, activations = model.compiled.nq, model.compiled.nv, model.compiled.na
        self.qpos, self.qvel = x[:positions], x[positions : positions + velocities]
        self.act = x[positions + velocities : positions + velocities + activations]

    def site(self, name: str) -> Array:
        """Its position in the world, (3,)."""
        return self._read(self._model.reading("site", name))

    def body(self, name: str) -> Array:
        """The position of its frame in the world, (3,)."""
        return self._read(self._model.reading("body", name))

    def rotation(self, body: str) -> Array:
        """The body's axes in the world, as the columns of (3, 3)."""
        return self._read(self._model.reading("rotation", body)).reshape(3, 3)

    def sensor(self, name: str) -> Array:
        """Its values, as a vector even if there is one."""
        return self._read(self._model.reading("sensor", name))

    def __getitem__(self, _: Any) -> Array:
        raise TypeError("a MuJoCo system's functions get a view, not a vector. Write s.qpos[i] or s.qvel[i]")


@dataclass(frozen=True, eq=False)
class OfView:
    """A user's function of a view, as a function of the state vector. It keeps its signature, and so its `t`."""

    __wrapped__: Callable[..., Any]
    engine: Engine
    position: int = 0  # of the state among the arguments
    takes_control: bool = False

    def __call__(self, *arguments: Any, **time: Any) -> Any:
        x, u = jnp.asarray(arguments[self.position], jnp.float32), _ACTING.get()
        if u is None:
            u = jnp.asarray(arguments[1] if self.takes_control else self.engine.resting, jnp.float32)
        return self.given(lambda reading: self._read(reading, x, u), *arguments, **time)

    def _read(self, reading: Reading, x: Array, u: Array) -> Array:
        read = functools.partial(self.engine.read, wanted=(reading,), t=state_time())
        # Only a planner that follows gradients smooths, and only it needs a reading's slope.
        return read(x, u) if now().smoothing is None else with_slope(read, x, u)

    def given(self, read: Callable[[Reading], Array], *arguments: Any, **time: Any) -> Any:
        view = View(self.engine.model, arguments[self.position], read)
        return self.__wrapped__(*arguments[: self.position], view, *arguments[self.position + 1 :], **time)


class NumberOfView(OfView):
    """A sensor of one value gives (1,), and so does what is computed from it."""

    def given(self, read: Callable[[Reading], Array], *arguments: Any, **time: Any) -> Any:
        result = super().given(read, *arguments, **time)
        return result[0] if getattr(result, "shape", None) == (1,) else result
