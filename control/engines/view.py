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
    """Makes views inside the block read forces under the control that last acted on the plant.

    A force depends on the control, and a function such as `collides(s)` has no argument for it.
    """
    token = _ACTING.set(None if inner is None else inner.control)
    try:
        yield
    finally:
        _ACTING.reset(token)


class View:
    """One state of a MuJoCo model, by name. No value lags a step behind, as some do after `mj_step`."""

    def __init__(self, model: Any, x: Array, read: Callable[[Reading], Array]) -> None:
        self._model, self._read = model, read
        positions, velocities, activations = model.compiled.nq, model.compiled.nv, model.compiled.na
        self.qpos, self.qvel = x[:positions], x[positions : positions + velocities]
        self.act = x[positions + velocities : positions + velocities + activations]

    def site(self, name: str) -> Array:
        """The site's position in the world, (3,)."""
        return self._read(self._model.reading("site", name))

    def body(self, name: str) -> Array:
        """The position of the body's frame in the world, (3,)."""
        return self._read(self._model.reading("body", name))

    def rotation(self, body: str) -> Array:
        """The body's axes in the world, as the columns of (3, 3)."""
        return self._read(self._model.reading("rotation", body)).reshape(3, 3)

    def sensor(self, name: str) -> Array:
        """The sensor's values, as a vector even if there is only one."""
        return self._read(self._model.reading("sensor", name))

    def __getitem__(self, _: Any) -> Array:
        raise TypeError("a MuJoCo system's functions get a view, not a vector. Write s.qpos[i] or s.qvel[i]")


@dataclass(frozen=True, eq=False)
class OfView:
    """Wraps a user's function of a view as a function of the state vector. It keeps the signature, and so any `t`."""

    __wrapped__: Callable[..., Any]
    engine: Engine
    position: int = 0  # which argument is the state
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
    """An `OfView` that turns a result of shape (1,) into a scalar, since a sensor of one value gives that shape."""

    def given(self, read: Callable[[Reading], Array], *arguments: Any, **time: Any) -> Any:
        result = super().given(read, *arguments, **time)
        return result[0] if getattr(result, "shape", None) == (1,) else result
