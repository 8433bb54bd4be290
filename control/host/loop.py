"""A closed loop that Python drives, for a controller that JAX cannot trace.

The protocol is the one that compiled controllers run in, so the worlds, gusts and delays are the same. Its controller
only passes on a control that is put in its memory before each step.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.host.numpy_system import CompiledSystem, NumpySystem
from mppilab.control.host.seeding import seed_globals, trial_seeds
from mppilab.control.host.values import arguments_for, as_array
from mppilab.control.protocols.base import Builders
from mppilab.control.protocols.program import LONGEST_LOGGED, LogOf, Results
from mppilab.control.protocols.recorder import Job, Recorded
from mppilab.control.protocols.recording import brief_entry, entry
from mppilab.control.system import System
from mppilab.control.tuned.compiling import as_one_kernel
from mppilab.control.tuned.operands import Operands, join
from mppilab.control.tuned.trees import blank, choose, packed


def passing_on(system: System) -> Controller:
    """Stands in for a plain Python controller in the compiled part of its trials."""
    return Controller(lambda: jnp.zeros(system.control_size), lambda memory, *_: Decision(memory, memory))


class HostPoint(NamedTuple):
    operands: Operands
    build: Callable[..., Any]  # the user's
    keys: Mapping[str, Any]  # of the spec's `controller`
    seed: int
    dt: float


class _Carry(NamedTuple):
    """Everything that a step needs. It is packed into a few arrays, since each array of a call costs microseconds."""

    seen: Array  # the state as the controller sees it, the time, and 1 while the episode goes on
    state: Any
    operands: Operands
    trial: Array
    leg: Array
    forgets: Array  # as a Recording takes it


class ControllerError(RuntimeError):
    """A plain Python controller broke its contract. The message names the cause and the fix."""


class HostLoop:
    """Runs trials with a plain Python controller.

    It has the methods of `Program`, and takes `HostPoint`s in place of operands.
    """

    capacity, longest_logged = 1, LONGEST_LOGGED

    def __init__(self, builders: Builders, outline: Hashable, example: Operands) -> None:
        """The controller of `builders` is `passing_on`."""
        self._builders, self._outline, self._operands = builders, outline, example
        self._system = CompiledSystem(lambda world: self._trial(*world).system)
        forms = jax.eval_shape(self._first, example, np.uint32(0), np.bool_(False))
        self._example, self._unpack = packed(blank(forms))
        self._start = jax.jit(lambda *given: packed(self._first(*given))[0])
        self._begin = jax.jit(self._next_leg)
        self._record, self._summary, self._entry, self._brief_entry = (
            jax.jit(functools.partial(self._reading, read))
            for read in (
                lambda trial, carry: trial.record(carry.state),
                lambda trial, carry: trial.summary(carry.state),
                lambda trial, carry: entry(trial, carry.state, carry.leg),
                lambda trial, carry: brief_entry(trial, carry.state),
            )
        )

    def _trial(self, operands: Operands, number: Array) -> Any:
        return self._builders.trial(join(self._outline, operands), number)

    def _first(self, operands: Operands, number: Array, forgets: Array) -> _Carry:
        trial = self._trial(operands, number)
        self._legs, self._sizes = trial.legs, (trial.system.state_size, trial.system.control_size)
        self.measured = dict(trial.tally.reductions)
        return _Carry(jnp.zeros(self._sizes[0] + 2), trial.start(), operands, number, jnp.int32(0), forgets)

    def _packed(self, trial: Any, carry: _Carry, state: Any) -> list[Array]:
        x, t = trial.planned_from(state)
        seen = jnp.concatenate([x, jnp.array([t, state.running])])
        return packed(carry._replace(seen=seen, state=state))[0]

    def _reading(self, read: Callable[..., Any], arrays: list[Array]) -> Any:
        carry = self._unpack(arrays)
        return read(self._trial(carry.operands, carry.trial), carry)

    def _next_leg(self, arrays: list[Array], leg: Array) -> list[Array]:
        carry = self._unpack(arrays)._replace(leg=leg)
        trial = self._trial(carry.operands, carry.trial)
        return self._packed(trial, carry, trial.begin(carry.state, leg))

    def _next_step(self, arrays: list[Array], control: Array) -> list[Array]:
        carry = self._unpack(arrays)
        trial = self._trial(carry.operands, carry.trial)
        totals = choose(carry.forgets, trial.tally.empty(), carry.state.totals)
        state = carry.state._replace(memory=control, totals=totals)
        return self._packed(trial, carry, trial.step(state, trial.draw(carry.leg, state.step)))

    @functools.cached_property
    def _step(self) -> Callable[..., list[Array]]:
        return as_one_kernel(self._next_step, self._example, np.zeros(self._sizes[1], np.float32))

    def compile(self) -> None:
        """Compiles the step by running it on a real trial, since an engine may refuse a blank state."""
        arrays = self._start(self._operands, np.uint32(0), np.bool_(False))
        self._step(self._begin(arrays, np.int32(0)), np.zeros(self._sizes[1], np.float32))

    def _control(self, returned: Any) -> np.ndarray:
        with contextlib.suppress(TypeError, ValueError):
            return as_array(returned).astype(np.float32, casting="same_kind").reshape(self._sizes[1])
        raise ControllerError(f"the controller must return {self._sizes[1]} number(s), and returns {returned!r:.80}")

    def _controller(self, point: HostPoint, system: NumpySystem, trial: int, leg: int) -> Callable[..., Any]:
        (seed,) = trial_seeds(point.seed, [trial], leg)
        seed_globals(seed)
        keys = copy.deepcopy({**point.keys, "seed": seed})  # or a change to a list would reach later trials
        act = point.build(system, **arguments_for(point.build, keys))
        if not callable(act):
            raise ControllerError(f"a plain Python controller must return a function of x and t, not {act!r:.80}")
        return act

    def episode(self, point: HostPoint, trial: int, leg: int, arrays: list[Array]) -> Iterator[list[Array]]:
        """Runs one episode. Yields the packed state once the controller is built, and then after each step."""
        arrays, size = self._begin(arrays, np.int32(leg)), self._sizes[0]
        seen = np.asarray(arrays[0])[: size + 2].astype(float)
        system = NumpySystem(self._system, (point.operands, np.uint32(trial)), point.dt)
        try:
            act = self._controller(point, system, trial, leg)
            yield arrays
            while seen[-1]:
                system.t = float(seen[size])
                arrays = self._step(arrays, self._control(act(seen[:size], system.t)))
                seen = np.asarray(arrays[0])[: size + 2].astype(float)
                yield arrays
        except SystemExit as error:
            raise ControllerError("the controller calls sys.exit").with_traceback(error.__traceback__) from None

    def started(self, point: HostPoint, trial: int, forgets: bool = False) -> list[Array]:
        return self._start(point.operands, np.uint32(trial), np.bool_(forgets))

    def _results(
        self,
        point: HostPoint,
        trial: int,
        watch: Callable[[int, list[Array]], None] | None = None,
        forgets: bool = False,
    ) -> dict[str, np.ndarray]:
        arrays, records = self.started(point, trial, forgets), []
        for leg in range(self._legs):
            for arrays in self.episode(point, trial, leg, arrays):  # noqa: B020
                if watch:
                    watch(leg, arrays)
            records.append(self._record(arrays))
        return jax.tree.map(np.asarray, self._summary(arrays)) | _stacked(records)

    def run(self, points: Sequence[HostPoint], first: int, count: int) -> dict[str, np.ndarray]:
        """Runs `count` trials of each point from trial `first`, and returns each result as (points, count, ...)."""
        return _stacked([_stacked([self._results(each, first + i) for i in range(count)]) for each in points])

    def calls(
        self, points: Sequence[HostPoint], first: int, count: int, logged_steps: int = 0, without: str = ""
    ) -> Iterator[tuple[Results, LogOf]]:
        """As `Program.calls`, with one call for each trial.

        It keeps the packed states, and unpacks only those that are asked for.
        """
        for trial in range(first, first + count):
            passed: list[list[Any]] = [[] for _ in points]

            def watch(states: list[Any], leg: int, arrays: list[Array]) -> None:
                if leg == self._legs - 1 and len(states) <= min(logged_steps, LONGEST_LOGGED):
                    states.append(arrays)

            def log_of(point: int, _: int, passed: list[list[Any]] = passed) -> np.ndarray:
                return np.stack([np.asarray(self._brief_entry(arrays)) for arrays in passed[point]])

            watched = zip(points, (functools.partial(watch, states) for states in passed), strict=True)
            results = _stacked([_stacked([self._results(point, trial, each)]) for point, each in watched])
            results.pop(without, None)
            yield results, log_of

    def recorded(self, job: Job, advanced: Callable[[int], None], forgets: bool) -> Recorded:
        log: list[Any] = []

        def watch(leg: int, arrays: list[Array]) -> None:
            advanced(1 if log else 0)
            if leg == job.leg:
                log.append(self._entry(arrays))

        return Recorded(self._results(job.operands, job.trial, watch, forgets), _stacked(log))


class HostRecorder:
    capacity = 1

    def __init__(self, loop: HostLoop) -> None:
        self._loop, self.measured = loop, loop.measured

    def run(self, jobs: Sequence[Job], advanced: Callable[[int], None], forgets: bool = False) -> list[Recorded]:
        return [self._loop.recorded(job, advanced, forgets) for job in jobs]


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
