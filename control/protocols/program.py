"""Compiled trials: one program for all the points that differ only in their numbers."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from mppilab.control.protocols.base import Builders, Protocol
from mppilab.control.protocols.episode import Episode
from mppilab.control.protocols.recording import brief_entry
from mppilab.control.tuned import compiling
from mppilab.control.tuned.lanes import tracing_for_a_gpu
from mppilab.control.tuned.narrow import Log, run_narrow
from mppilab.control.tuned.operands import Operands, join
from mppilab.control.tuned.trees import size_in_bytes
from mppilab.control.tuned.wide import run_wide

_WINDOW_STEPS = 10
_WINDOW_BYTES = 1 << 18  # of noise, so that a window stays in a core's cache
_RESULT_BYTES = 1 << 20  # of results in one call on a CPU
WORKING_COPIES = 6  # of a step's noise: words, normals, samples, weighted samples, and room to spare
_WIDEST = 4096
_TRIALS_A_LANE = 8  # in one call on a GPU, so that the lanes idle at its end are a small share
_WIDE_RESULT_BYTES = 256 << 20  # in one call on a GPU, since they travel to the driver in one piece
_LOGGED_A_TRIAL = 1024  # rows, for each trial that a GPU's call has room for
_LOG_SHARE = 1 / 16  # of a GPU's memory, at most

LONGEST_LOGGED = 4095  # steps of an episode

Results = dict[str, np.ndarray]
# (point, trial), by position in the call -> a `brief_entry` for each step, perhaps with spare rows.
LogOf = Callable[[int, int], np.ndarray]


class Sizes(NamedTuple):
    width: int  # lanes
    capacity: int  # trials in one call: of each point on a CPU, and over all points on a GPU
    window: int  # steps
    planned_bytes: int = 0  # of a GPU's memory, as XLA reports once it has compiled


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most, 1).bit_length() - 1


def _planned_bytes(code: Any) -> int:
    memory = code.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(results: dict[str, Array], rows: int) -> dict[str, Array]:
    return {name: array[0, :rows] for name, array in results.items()}


class Program:
    """The compiled trials of one outline.

    Its shapes follow from the outline and the device, never from the points or trials asked for.

    `device_bytes` chooses the wide layout and fits it to that much memory; None chooses the narrow one. `cache` is
    given the function that compiles, and may return a stored program in its place. Episodes are logged whether or not
    anyone reads them, so that a trial always runs the same machine code. `logs=False` gives the machine code of the
    releases that had no log.
    """

    def __init__(
        self,
        builders: Builders,
        outline: Hashable,
        example: Operands,
        device_bytes: int | None = None,
        cache: Callable[[Callable[[], Any]], Any] = operator.call,
        logs: bool = True,
    ) -> None:
        self._builders, self._outline, self._example, self._device_bytes = builders, outline, example, device_bytes
        self._cache = cache
        self._compiled: Any = None
        self._tables: list[Array] = []
        self.slots = builders.protocol.slots
        self._logs = logs and issubclass(builders.protocol, Episode)

    @functools.cached_property
    def sizes(self) -> Sizes:
        """The program's sizes. In the wide layout, asking for them compiles it."""
        if self._device_bytes is None:
            return self.first_sizes()
        self.compile()
        return self.sizes

    @functools.cached_property
    def _bytes(self) -> list[int]:
        """The bytes that one trial takes for a step's noise, its state, its results, and an engine's simulations."""
        return list(map(size_in_bytes, jax.eval_shape(self._shapes, self._example, np.uint32(0))))

    def first_sizes(self) -> Sizes:
        """A first guess at the sizes, from mppilab's own arrays.

        What a system computes on the way may need much more.
        """
        noise, state, results, engine = self._bytes
        if self._device_bytes is None:
            capacity = int(np.clip(_RESULT_BYTES // (self.slots * results), 1, 256))
            return Sizes(1, capacity, int(np.clip(_WINDOW_BYTES // noise, 1, _WINDOW_STEPS)))
        lane_bytes = WORKING_COPIES * noise + 3 * state + engine + _TRIALS_A_LANE * results
        return self._with_lanes(min(self._device_bytes // 2 // lane_bytes, _WIDE_RESULT_BYTES // results, _WIDEST))

    def _with_lanes(self, at_most: int) -> Sizes:
        width, (_, _, results, _) = _power_of_two(at_most), self._bytes
        each = int(np.clip(_WIDE_RESULT_BYTES // (width * results), 1, _TRIALS_A_LANE))
        return Sizes(width, max(each * width, self.slots), _WINDOW_STEPS)

    @property
    def capacity(self) -> int:
        return self.sizes.capacity

    def trials_a_call(self, points: int) -> int:
        """How many trials of each point fit in one call, when that many points run together."""
        return self.capacity if self._device_bytes is None else self.capacity // points

    def rows_copied(self, jobs: int) -> int:
        """How many rows of results to copy from a GPU for that many jobs.

        Each length compiles its own slice, so the count is rounded up, by under 1/8.
        """
        unit = _power_of_two(jobs // 8)
        return min(math.ceil(jobs / unit) * unit, self.capacity)

    @functools.cached_property
    def _entry_bytes(self) -> int:
        def entry(operands: Operands, trial: Array) -> Array:
            protocol: Any = self._build(operands, trial)
            return brief_entry(protocol, protocol.start())

        return size_in_bytes(jax.eval_shape(entry, self._example, np.uint32(0)))

    def _log_rows(self, capacity: int) -> int:
        usual = self.slots * (LONGEST_LOGGED + 1)
        if self._device_bytes is None or not self._logs:
            return usual
        room = int(_LOG_SHARE * self._device_bytes) // self._entry_bytes
        return max(min(max(usual, _LOGGED_A_TRIAL * capacity), room), self.slots)

    @property
    def longest_logged(self) -> int:
        """The most steps that the log holds of one episode.

        It is under LONGEST_LOGGED only on a device of a few megabytes.
        """
        return min(LONGEST_LOGGED, self._log_rows(self.capacity) // self.slots - 1)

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

    def arguments(self, operands: Sequence[Operands], first: int, count: int, span: int = 1) -> tuple[Any, ...]:
        padded = [*operands, *[operands[0]] * (self.slots - len(operands))]
        stacked = Operands(*map(np.stack, zip(*padded, strict=True)))
        return stacked, np.int32(len(operands)), np.uint32(first), np.int32(count), np.int32(span)

    def function(self, sizes: Sizes) -> Any:
        width, capacity, window, _ = sizes

        def trials(*given: Any) -> tuple[dict[str, Array], Any]:
            *arguments, span = given
            log = Log(brief_entry, self._log_rows(capacity), span) if self._logs else None
            if self._device_bytes is None:
                summaries, records, table = run_narrow(self._build, capacity, window, *arguments, log=log)  # type: ignore[misc]
            else:
                with tracing_for_a_gpu():
                    summaries, records, table = run_wide(self._build, capacity, window, width, *arguments, log=log)  # type: ignore[misc]
            return {**summaries, **records}, table

        return jax.jit(trials)

    def _make(self, compiled: Callable[..., Any] = compiling.compiled) -> tuple[Any, tuple[Sizes, list[Array]]]:
        """Compiles the program, and returns its code, sizes and tables.

        The wide layout drops lanes until XLA's plan fits the memory, or only one is left.
        """
        sizes, budget = self.first_sizes(), self._device_bytes
        while True:
            code, tables = compiled(self.function(sizes), *self.arguments([self._example], 0, 1))
            if budget is None:
                return code, (sizes, tables)
            if (planned := _planned_bytes(code)) <= budget or sizes.width == 1:
                return code, (sizes._replace(planned_bytes=planned), tables)
            sizes = self._with_lanes(sizes.width * budget // planned)

    def compile_for(self, device: Any) -> Any:
        """Compiles for a device that need not be present, and sets `sizes`. The code can be inspected but not run."""
        code, (self.sizes, _) = self._make(functools.partial(compiling.compiled_for, device))
        return code

    def compile(self) -> Any:
        if self._compiled is None:
            self._compiled, (self.sizes, self._tables) = self._cache(self._make)
        return self._compiled

    def _on_host(self, results: dict[str, Array], points: int, count: int) -> dict[str, np.ndarray]:
        if self._device_bytes is None:
            return {name: np.asarray(array)[:points, :count].copy() for name, array in results.items()}
        copied = jax.device_get(_first_rows(results, self.rows_copied(points * count)))
        return {
            name: rows[: points * count].reshape(count, points, *rows.shape[1:]).swapaxes(0, 1)
            for name, rows in copied.items()
        }

    def calls(
        self, operands: Sequence[Operands], first: int, count: int, logged_steps: int = 0, without: str = ""
    ) -> Iterator[tuple[Results, LogOf]]:
        """The results of each call of the machine code, and its log of that many steps of each trial.

        The result that `without` names is left out, and so stays on the device.
        """
        compiled, points = self.compile(), len(operands)
        span, most = min(logged_steps, self.longest_logged) + 1, self.trials_a_call(points)
        if logged_steps:
            most = min(most, self._log_rows(self.capacity) // (span * points))
        for start in range(first, first + count, most):
            size = min(most, first + count - start)
            results, table = compiled(*self.arguments(operands, start, size, span), *self._tables)
            results.pop(without, None)

            def log_of(point: int, trial: int, table: Array = table) -> np.ndarray:
                row = (trial * points + point) * span
                if self._device_bytes is None:
                    return np.asarray(table)[row : row + span]
                return np.asarray(lax.dynamic_slice_in_dim(table, row, span))  # the rest stays on the device

            yield self._on_host(results, points, size), log_of

    def run(self, operands: Sequence[Operands], first: int, count: int) -> Results:
        """Runs `count` trials from `first` of at most `slots` points with one seed.

        Each result is (points, count, ...).
        """
        return end_to_end([results for results, _ in self.calls(operands, first, count)])


def end_to_end(pieces: Sequence[Results]) -> Results:
    return {name: np.concatenate([piece[name] for piece in pieces], axis=1) for name in pieces[0]}
