"""A system as a plain Python controller sees it: NumPy arrays in and out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.clock import called
from mppilab.control.host.values import as_array
from mppilab.control.system import System


def _final_cost(system: System, x: Array, t: Array) -> Array:
    return jnp.asarray(called(system.final_cost, x, t=t) if system.final_cost else 0.0, jnp.float32)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "dynamics": System.step,
    "cost": System.stage_cost,
    "final_cost": _final_cost,
    "clearance": System.clearance_at,
    "collides": System.has_collided,
    "at_goal": System.has_arrived,
}


class CompiledSystem:
    """A system's functions, jitted and batched.

    Each builds the system from `world`, a few arrays that identify the trial.
    """

    def __init__(self, system_of: Callable[[Any], System]) -> None:
        def batched(function: Callable[..., Array], world: Any, t: Array, *rows: Array) -> Array:
            system = system_of(world)
            return jax.vmap(lambda *row: function(system, *row, t))(*rows)

        def facts(world: Any) -> dict[str, Array]:
            system = system_of(world)
            return {"limits": system.limits, "nominal": system.nominal, "target": system.target_state()}

        self.functions = {name: jax.jit(functools.partial(batched, each)) for name, each in _FUNCTIONS.items()}
        self.facts = jax.jit(facts)


class NumpySystem:
    """The planner's model in one trial's world.

    Each function takes one state (n,) and control (m,), or batches (..., n) and (..., m) that broadcast. It computes in
    float32, and returns float32 if it was given that and else float64. Its `t` is by default the present step's.
    """

    def __init__(self, compiled: CompiledSystem, world: Any, dt: float) -> None:
        self._functions, self._world, self.dt, self.t = compiled.functions, world, dt, 0.0
        facts = {name: np.array(each, float) for name, each in compiled.facts(world).items()}
        self.limits, self.nominal, self.target = facts["limits"], facts["nominal"], facts["target"]
        self.state_size, self.control_size = len(self.target), len(self.nominal)

    def _call(self, name: str, t: float | None, *given: Any) -> np.ndarray:
        arrays = [np.atleast_1d(as_array(each)) for each in given]
        for array, size, what in zip(arrays, (self.state_size, self.control_size), ("state", "control"), strict=False):
            if array.shape[-1] != size:
                raise ValueError(f"system.{name} takes a {what} of shape (..., {size}), and was given {array.shape}")
        batch = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        rows = (np.broadcast_to(each, (*batch, each.shape[-1])).reshape(-1, each.shape[-1]) for each in arrays)
        time = np.float32(self.t if t is None else t)
        result = np.asarray(self._functions[name](self._world, time, *(each.astype(np.float32) for each in rows)))
        is_single = str(getattr(given[0], "dtype", "")).endswith("float32")
        dtype = bool if result.dtype == bool else np.float32 if is_single else float
        return result.astype(dtype).reshape((*batch, *result.shape[1:]))[()]

    def dynamics(self, x: Any, u: Any, t: float | None = None) -> np.ndarray:
        return self._call("dynamics", t, x, u)

    def cost(self, x: Any, u: Any, t: float | None = None) -> np.ndarray:
        """The cost of a state reached, and of the control that led there."""
        return self._call("cost", t, x, u)

    def final_cost(self, x: Any, t: float | None = None) -> np.ndarray:
        return self._call("final_cost", t, x)

    def clearance(self, x: Any, t: float | None = None) -> np.ndarray:
        return self._call("clearance", t, x)

    def collides(self, x: Any, t: float | None = None) -> np.ndarray:
        return self._call("collides", t, x)

    def at_goal(self, x: Any, t: float | None = None) -> np.ndarray:
        return self._call("at_goal", t, x)
