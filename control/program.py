"""Compiled trials: one program for all the points that differ only in their numbers."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from mppilab.control.protocols.base import Builders, Protocol
from mppilab.control.protocols.calibration import Calibration
from mppilab.control.protocols.episode import Episode
from mppilab.control.protocols.learning import Learning
from mppilab.control.tuned.narrow import run_narrow
from mppilab.control.tuned.operands import Operands, join
from mppilab.control.tuned.trees import size_in_bytes
from mppilab.control.tuned.wide import run_wide

PROTOCOLS: Mapping[str, type[Protocol]] = {"episode": Episode, "calibration": Calibration, "learning": Learning}

SLOTS = 16  # points that share one draw of a trial's noise

_WINDOW_STEPS = 10
_WINDOW_BYTES = 1 << 18  # of noise, so that a window stays in a core's cache
_RESULT_BYTES = 1 << 20  # of results in one call on a CPU
WORKING_COPIES = 6  # of a step's noise: words, normals, samples, weighted samples, and room to spare
_WIDEST = 4096
_TRIALS_A_LANE = 8  # in one call on a GPU, so that the lanes idle at its end are a small share


class Program:
    """Every shape follows from the outline and the device, never from the points or trials asked for.

    `device_bytes` chooses the wide layout and sizes it to that much memory; None is the narrow one.
    """

    def __init__(self, builders: Builders, outline: Hashable, example: Operands, device_bytes: int | None = None):
        self._builders, self._outline, self._example = builders, outline, example
        self._compiled: Any = None
        noise, state, results = jax.eval_shape(self._shapes, example, np.uint32(0))
        self.result_bytes = size_in_bytes(results)
        self.working_bytes = WORKING_COPIES * size_in_bytes(noise) + 3 * size_in_bytes(state)
        self.slots = shared_slots(join(outline, example)["protocol"])
        if device_bytes is None:
            self.width = 1
            self.capacity = int(np.clip(_RESULT_BYTES // (self.slots * self.result_bytes), 1, 256))
            window = int(np.clip(_WINDOW_BYTES // size_in_bytes(noise), 1, _WINDOW_STEPS))
            self._run = functools.partial(run_narrow, self._build, self.capacity, window)
        else:
            lane_bytes = self.working_bytes + _TRIALS_A_LANE * self.slots * self.result_bytes
            self.width = min(1 << max(device_bytes // 2 // lane_bytes, 1).bit_length() - 1, _WIDEST)
            self.capacity = _TRIALS_A_LANE * self.width
            self._run = functools.partial(run_wide, self._build, self.capacity, _WINDOW_STEPS, self.width)

    def _build(self, operands: Operands, trial: Array) -> Protocol:
        settings = join(self._outline, operands)
        return PROTOCOLS[settings["protocol"]](self._builders, settings, trial)

    def _shapes(self, operands: Operands, trial: Array) -> tuple[Any, Any, Any]:
        protocol, zero = self._build(operands, trial), jax.numpy.int32(0)
        state = protocol.start()
        curves = jax.vmap(lambda _: protocol.record(state))(jax.numpy.arange(protocol.legs))
        return protocol.draw(zero, zero), state, (protocol.summary(state), curves)

    def arguments(self, operands: Sequence[Operands], first: int, count: int) -> tuple[Any, ...]:
        padded = [*operands, *[operands[0]] * (self.slots - len(operands))]
        stacked = Operands(*map(np.stack, zip(*padded, strict=True)))
        return stacked, np.int32(len(operands)), np.uint32(first), np.int32(count)

    @functools.cached_property
    def function(self) -> Any:
        def trials(*arguments: Any) -> dict[str, Array]:
            with jax.default_matmul_precision("highest"):  # or a GPU would round the user's products to TF32
                summaries, records = self._run(*arguments)
            return {**summaries, **records}

        return jax.jit(trials)

    def compile(self) -> Any:
        if self._compiled is None:
            options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}
            self._compiled = self.function.lower(*self.arguments([self._example], 0, 1)).compile(options)
        return self._compiled

    def run(self, operands: Sequence[Operands], first: int, count: int) -> dict[str, np.ndarray]:
        """Each result as (points, count, ...), for at most `slots` points with the same seed."""
        pieces = []
        for start in range(first, first + count, self.capacity):
            size = min(self.capacity, first + count - start)
            results = self.compile()(*self.arguments(operands, start, size))
            pieces.append({name: np.asarray(array)[: len(operands), :size].copy() for name, array in results.items()})
        return {name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in pieces[0]}


def shared_slots(protocol: str) -> int:
    """A calibration step draws too few numbers for sharing them to pay."""
    return 1 if protocol == "calibration" else SLOTS
