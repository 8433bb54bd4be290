"""MuJoCo's C engine, called from inside a compiled trial: once for a whole batch of rollouts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.engines.backends.batches import MOST_AT_ONCE, Places, Simulations, simulations
from mppilab.control.engines.base import Changes, Engine, Reading
from mppilab.control.engines.library import quietly
from mppilab.control.tuned.compiling import filled_on_host

# Called as work(simulations, divisor of the timestep, *arguments). Arguments and results have a row per simulation.
Work = Callable[..., Sequence[np.ndarray]]

_RANKS_OF_CHANGES = (1, 1, 1, 0)


def _as_rows(buffer: Any, rank: int, leading: tuple[int, ...]) -> np.ndarray:
    """The buffer with a row for each simulation. Its last `rank` axes are its own, and `vmap` added the others."""
    array, count = np.asarray(buffer), math.prod(leading)
    own = array.shape[array.ndim - rank :]
    if array.size != count * math.prod(own):
        array = np.broadcast_to(array, leading + own)
    return array.reshape(count, *own)


def _on_host(model: Any, work: Work, ranks: tuple[list[int], list[int]], outputs: Any, *given: Any) -> None:
    """Runs `work` on the inputs, a batch of simulations at a time, and fills `outputs` with its results."""
    inputs = jax.tree.leaves(given)
    leading = tuple(outputs[0].shape[: len(outputs[0].shape) - ranks[0][0]])
    results = [_as_rows(each, rank, leading) for each, rank in zip(outputs, ranks[0], strict=True)]
    rows = [_as_rows(each, rank, leading) for each, rank in zip(inputs, (*ranks[1], *_RANKS_OF_CHANGES), strict=False)]
    arguments, factors, count = rows[: len(ranks[1])], rows[len(ranks[1]) :], len(results[0])
    size = MOST_AT_ONCE if count == 1 or all((each == each[0]).all() for each in factors) else 1
    with quietly(), np.errstate(over="ignore"):
        for first in range(0, count, size):
            part, changes = slice(first, first + size), Changes(*(each[first] for each in factors)) if factors else None
            batch = simulations(model, min(size, count - first), changes)
            found = work(batch, int(changes.finer) if changes else 1, *(each[part] for each in arguments))
            for result, values in zip(results, found, strict=True):
                result[part] = values


class CEngine(Engine):
    name = "mujoco"

    def _call(self, work: Work, results: list[Any], *given: Array | None) -> list[Array]:
        """Runs `work` on the host, from compiled code, and returns arrays shaped like `results`.

        The last of `given` is the mocap bodies' positions, which `work` gets only if it is not None.
        """
        arguments = [each for each in given if each is not None]
        ranks = [each.ndim for each in results], [each.ndim for each in arguments]
        host = functools.partial(_on_host, self.model, work, ranks)
        return filled_on_host(host, results, *arguments, self.changes)

    def _blank(self) -> Array:
        """Zeros for what it keeps between steps.

        That is the state and the solver's warm start, in float64, as pairs of words.
        """
        return jnp.zeros(2 * (self.model.state_size + self.model.compiled.nv), jnp.uint32)

    def _step(self, x: Array, kept: Array, u: Array, places: Array | None, is_whole: bool) -> tuple[Array, Array]:
        size, substeps = len(x), self.substeps

        def work(
            batch: Simulations, finer: int, x: np.ndarray, words: np.ndarray, u: np.ndarray, places: Places = None
        ) -> list[np.ndarray]:
            kept = words.copy().view(float)
            # A coordinate that something else has moved since the last step loses its further digits.
            kept[:, :size] = np.where(kept[:, :size].astype(np.float32) == x, kept[:, :size], x)
            kept = np.ascontiguousarray(batch.step(kept, u, substeps * finer if is_whole else 1, places))
            return [kept[:, :size], kept.view(np.uint32)]

        results = [jax.ShapeDtypeStruct(x.shape, jnp.float32), jax.ShapeDtypeStruct(kept.shape, jnp.uint32)]
        reached, kept = self._call(work, results, x, kept, u, places)
        return reached, kept

    def _read(self, x: Array, u: Array, wanted: tuple[Reading, ...], places: Array | None) -> Array:
        def work(batch: Simulations, _: int, x: np.ndarray, u: np.ndarray, places: Places = None) -> list[np.ndarray]:
            return [batch.read(x, u, wanted, places)]

        size = sum(each.size for each in wanted)
        return self._call(work, [jax.ShapeDtypeStruct((size,), jnp.float32)], x, u, places)[0]

    def paths(self, x: Array, controls: Array, wanted: tuple[Reading, ...], t: ArrayLike) -> tuple[Array, Array]:
        substeps, widths, places = self.substeps, (len(x), sum(each.size for each in wanted)), None
        if self.mocap:
            moments = controls.shape[1] * substeps + 1 if self.mocap.moves else 1
            places = jax.vmap(self.mocap.at)(t + self.model.compiled.opt.timestep * jnp.arange(moments))

        def work(
            batch: Simulations, finer: int, x: np.ndarray, controls: np.ndarray, places: Places = None
        ) -> list[np.ndarray]:
            if places is not None and finer > 1:
                places = places.repeat(finer, axis=1)[:, : 1 - finer]
            return list(batch.paths(x, controls, substeps * finer, wanted, places))

        results = [jax.ShapeDtypeStruct((controls.shape[1], width), jnp.float32) for width in widths]
        states, values = jax.vmap(lambda sequence: self._call(work, results, x, sequence, places))(controls)
        return states, values
