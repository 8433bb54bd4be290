"""MuJoCo's C engine, called from inside a compiled trial: once for a whole batch of rollouts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.engines.backends.batches import MOST_AT_ONCE, Simulations, simulations
from mppilab.control.engines.base import Changes, Engine, Inner, Reading
from mppilab.control.engines.library import quietly

Work = Callable[..., Sequence[np.ndarray]]  # (simulations, divisor of the timestep, a row of each argument for each)


def _on_host(model: Any, work: Work, ranks: list[int], changes: Changes | None, *given: Any) -> list[np.ndarray]:
    """Each argument has `ranks` axes of its own, after those that `vmap` has added."""
    arrays = [np.asarray(each) for each in (*given, *(changes or ()))]
    splits = [each.ndim - rank for each, rank in zip(arrays, [*ranks, 1, 1, 1, 0], strict=False)]
    leading = np.broadcast_shapes(*(each.shape[:split] for each, split in zip(arrays, splits, strict=True)))
    count = math.prod(leading)
    rows = [
        np.broadcast_to(each, leading + each.shape[split:]).reshape(count, *each.shape[split:])
        for each, split in zip(arrays, splits, strict=True)
    ]
    arguments, factors = rows[: len(given)], rows[len(given) :]
    size, pieces = MOST_AT_ONCE if all((each == each[0]).all() for each in factors) else 1, []
    with quietly():
        for first in range(0, count, size):
            own = Changes(*(each[first] for each in factors)) if factors else None
            batch = simulations(model, min(size, count - first), own)
            pieces.append(
                work(batch, int(own.finer) if own else 1, *(each[first : first + size] for each in arguments))
            )
    return [np.concatenate(parts).reshape(leading + parts[0].shape[1:]) for parts in zip(*pieces, strict=True)]


class CEngine(Engine):
    name = "mujoco"

    def _call(self, work: Work, results: list[Any], *arguments: Array) -> list[Array]:
        host = functools.partial(_on_host, self.model, work, [each.ndim for each in arguments])
        return jax.pure_callback(host, results, self.changes, *arguments, vmap_method="expand_dims")

    def begin(self) -> Inner:
        """It keeps the state and the solver's warm start in float64, as pairs of words."""
        words = 2 * (self.model.state_size + self.model.compiled.nv)
        return Inner(jnp.zeros(words, jnp.uint32), jnp.asarray(self.model.initial.ctrl, jnp.float32))

    def advance(self, x: Array, inner: Inner, u: Array) -> tuple[Array, Inner]:
        size, substeps = len(x), self.substeps

        def work(batch: Simulations, finer: int, x: np.ndarray, words: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
            kept = words.copy().view(float)
            # A coordinate that something else has moved since the last step loses its further digits.
            kept[:, :size] = np.where(kept[:, :size].astype(np.float32) == x, kept[:, :size], x)
            kept = np.ascontiguousarray(batch.step(kept, u, substeps * finer))
            return [kept[:, :size].astype(np.float32), kept.view(np.uint32)]

        results = [jax.ShapeDtypeStruct(x.shape, jnp.float32), jax.ShapeDtypeStruct(inner.kept.shape, jnp.uint32)]
        reached, kept = self._call(work, results, x, inner.kept, u)
        return reached, Inner(kept, u)

    def read(self, x: Array, u: Array, wanted: tuple[Reading, ...]) -> Array:
        def work(batch: Simulations, _: int, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
            return [batch.read(x, u, wanted).astype(np.float32)]

        return self._call(work, [jax.ShapeDtypeStruct((sum(each.size for each in wanted),), jnp.float32)], x, u)[0]

    def paths(self, x: Array, controls: Array, wanted: tuple[Reading, ...]) -> tuple[Array, Array]:
        substeps, widths = self.substeps, (len(x), sum(each.size for each in wanted))

        def work(batch: Simulations, finer: int, x: np.ndarray, controls: np.ndarray) -> list[np.ndarray]:
            return [each.astype(np.float32) for each in batch.paths(x, controls, substeps * finer, wanted)]

        results = [jax.ShapeDtypeStruct((controls.shape[1], width), jnp.float32) for width in widths]
        states, values = jax.vmap(lambda sequence: self._call(work, results, x, sequence))(controls)
        return states, values
