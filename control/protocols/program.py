"""Compiled trials: one program for all the points that differ only in their numbers."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mppilab.control.protocols.base import Builders, Protocol
from mppilab.control.protocols.episode import Episode
from mppilab.control.tuned import compiling
from mppilab.control.tuned.lanes import tracing_for_a_gpu
from mppilab.control.tuned.narrow import run_narrow
from mppilab.control.tuned.operands import Operands, join
from mppilab.control.tuned.trees import size_in_bytes
from mppilab.control.tuned.wide import run_wide

_WINDOW_STEPS = 10
_WINDOW_BYTES = 1 << 18  # of noise, so that a window stays in a core's cache
_RESULT_BYTES = 1 << 20  # of results in one call on a CPU
WORKING_COPIES = 6  # of a step's noise: words, normals, samples, weighted samples, and room to spare
_WIDEST = 4096
_TRIALS_A_LANE = 8  # in one call on a GPU, so that the lanes idle at its end are a small share


class Sizes(NamedTuple):
    width: int  # lanes
    capacity: int  # trials of each point in one call
    window: int  # steps
    working_bytes: int  # of one trial


class Program:
    """Every shape follows from the outline and the device, never from the points or trials asked for.

    `device_bytes` chooses the wide layout and sizes it to that much memory; None is the narrow one. `cache` is
    given the function that compiles, and may answer in its place.
    """

    def __init__(
        self,
        builders: Builders,
        outline: Hashable,
        example: Operands,
        device_bytes: int | None = None,
        cache: Callable[[Callable[[], Any]], Any] = operator.call,
    ) -> None:
        self._builders, self._outline, self._example, self._device_bytes = builders, outline, example, device_bytes
        self._cache = cache
        self._compiled: Any = None
        self._tables: list[Array] = []
        self.slots = builders.protocol.slots

    @functools.cached_property
    def sizes(self) -> Sizes:
        noise, state, results, engine = map(size_in_bytes, jax.eval_shape(self._shapes, self._example, np.uint32(0)))
        working = WORKING_COPIES * noise + 3 * state + engine
        if self._device_bytes is None:
            capacity = int(np.clip(_RESULT_BYTES // (self.slots * results), 1, 256))
            return Sizes(1, capacity, int(np.clip(_WINDOW_BYTES // noise, 1, _WINDOW_STEPS)), working)
        lane_bytes = working + _TRIALS_A_LANE * self.slots * results
        width = min(1 << max(self._device_bytes // 2 // lane_bytes, 1).bit_length() - 1, _WIDEST)
        return Sizes(width, _TRIALS_A_LANE * width, _WINDOW_STEPS, working)

    @property
    def capacity(self) -> int:
        return self.sizes.capacity

    def _build(self, operands: Operands, trial: Array) -> Protocol:
        return self._builders.trial(join(self._outline, operands), trial)

    def _shapes(self, operands: Operands, trial: Array) -> tuple[Any, Any, Any, Any]:
        protocol, zero = self._build(operands, trial), jax.numpy.int32(0)
        state = protocol.start()
        curves = jax.vmap(lambda _: protocol.record(state))(jax.numpy.arange(protocol.legs))
        engine, simulations = protocol.system.engine, None
        if engine and isinstance(protocol, Episode):
            horizon = protocol.settings["controller"].get("horizon")
            each = engine.rollout_bytes(horizon if isinstance(horizon, int) else 1)
            simulations = jax.numpy.zeros((protocol.controller.noise_shape[-1], each), bool)
        return protocol.draw(zero, zero), state, (protocol.summary(state), curves), simulations

    def arguments(self, operands: Sequence[Operands], first: int, count: int) -> tuple[Any, ...]:
        padded = [*operands, *[operands[0]] * (self.slots - len(operands))]
        stacked = Operands(*map(np.stack, zip(*padded, strict=True)))
        return stacked, np.int32(len(operands)), np.uint32(first), np.int32(count)

    @functools.cached_property
    def function(self) -> Any:
        width, capacity, window, _ = self.sizes

        def trials(*arguments: Any) -> dict[str, Array]:
            if self._device_bytes is None:
                summaries, records = run_narrow(self._build, capacity, window, *arguments)
            else:
                with tracing_for_a_gpu():
                    summaries, records = run_wide(self._build, capacity, window, width, *arguments)
            return {**summaries, **records}

        return jax.jit(trials)

    def _make(self) -> tuple[Any, tuple[Sizes, list[Array]]]:
        code, tables = compiling.compiled(self.function, *self.arguments([self._example], 0, 1))
        return code, (self.sizes, tables)

    def compile_for(self, device: Any) -> Any:
        return compiling.compiled_for(device, self.function, *self.arguments([self._example], 0, 1))

    def compile(self) -> Any:
        if self._compiled is None:
            self._compiled, (self.sizes, self._tables) = self._cache(self._make)
        return self._compiled

    def run(self, operands: Sequence[Operands], first: int, count: int) -> dict[str, np.ndarray]:
        """Each result as (points, count, ...), for at most `slots` points with the same seed."""
        pieces, compiled = [], self.compile()
        for start in range(first, first + count, self.capacity):
            size = min(self.capacity, first + count - start)
            results = compiled(*self.arguments(operands, start, size), *self._tables)
            pieces.append({name: np.asarray(array)[: len(operands), :size].copy() for name, array in results.items()})
        return {name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in pieces[0]}
