"""Times closed-loop steps. Call these through `isolated`, so that they run as a worker would."""

import functools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.host.values import as_array
from mppilab.control.protocols.base import Builders
from mppilab.control.protocols.episode import Episode, State
from mppilab.control.tuned.compiling import compiled
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.control.tuned.trees import blank, packed
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Pace, Stopwatch
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.compute import host_loop_for, program_for
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.kinds.closed_loop.settings import LoopSettings
from mppilab.study.machine.timed import timed

_PROGRAMS_KEPT = 32
_RESOLUTION = 1e-7  # seconds
_PACE_SECONDS = 1.0  # `pace` times ever longer calls until one takes this long
_MOST_GROWTH = 16

Packed = list[Array]  # an episode's state in a few arrays, since each that goes in or out of a call costs time
Progress = tuple[Packed, Array]  # the state, and whether the episode goes on
Code = Callable[..., tuple[Progress, float]]  # also gives the seconds that it took

_programs: dict[Hashable, tuple[Code, Code]] = {}


def _start(builders: Builders, outline: Hashable, operands: Operands, trial: Array) -> Progress:
    state = Episode(builders, join(outline, operands), trial).start()
    return packed(state)[0], state.running


def _advance(
    builders: Builders, outline: Hashable, operands: Operands, trial: Array, arrays: Packed, count: Array
) -> Progress:
    """Takes `count` steps. With a count of 0 it does only the rest of a call's work, which measures the overhead."""
    episode = Episode(builders, join(outline, operands), trial)
    state = packed(blank(jax.eval_shape(episode.start)))[1](arrays)

    def step(_: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        state = episode.step(*carry)
        return state, episode.draw(jnp.int32(0), state.step)  # through the carry, or XLA draws it for each use

    state, _ = lax.fori_loop(0, count, step, (state, episode.draw(jnp.int32(0), state.step)))
    return packed(state)[0], state.running


def _timed_code(function: Callable[..., Progress], *examples: Any) -> Code:
    code, tables = compiled(jax.jit(function), *examples)
    may_wait = "callback" in code.as_text()  # only code on the host can wait for something else
    return lambda *arguments: timed(lambda: jax.block_until_ready(code(*arguments, *tables)), may_wait)


def _programs_for(builders: Builders, outline: Hashable, operands: Operands) -> tuple[Code, Code]:
    """`_start` and `_advance`, compiled once for all the points with this outline."""
    if (builders, outline) not in _programs:
        if len(_programs) == _PROGRAMS_KEPT:
            del _programs[next(iter(_programs))]
        start = _timed_code(functools.partial(_start, builders, outline), operands, np.uint32(0))
        (state, _), _ = start(operands, np.uint32(0))
        advance = _timed_code(
            functools.partial(_advance, builders, outline), operands, np.uint32(0), state, np.int32(0)
        )
        _programs[builders, outline] = start, advance
    return _programs[builders, outline]


def _plain_step_times(settings: LoopSettings, files: HeldFiles) -> Stopwatch:
    """As `step_times`, for a plain Python controller. Only its own calls count, and not the loop that drives it."""
    loop, (point,) = host_loop_for([settings], files)

    def episode(number: int) -> np.ndarray:
        times = []

        def timed_step(act: Callable[..., Any], *arguments: Any) -> Any:
            control, seconds = timed(lambda: as_array(act(*arguments)))  # a tensor may still be on its way
            times.append(seconds)
            return control

        @functools.wraps(point.build)
        def build(*arguments: Any, **keys: Any) -> Callable[..., Any]:
            return functools.partial(timed_step, point.build(*arguments, **keys))

        list(loop.episode(point._replace(build=build), number, 0, loop.started(point, number)))
        return np.array(times)

    return episode


def step_times(settings: LoopSettings, files: HeldFiles) -> Stopwatch:
    """A function that runs one trial of the point and returns each step's seconds.

    An episode always runs from its start and in order, so a controller may keep a state on the host.
    """
    if settings.system.plain_python:
        return _plain_step_times(settings, files)
    outline, operands = split(prepared(settings, files))
    start, advance = _programs_for(builders_of(settings, files), outline, operands)

    def episode(number: int) -> np.ndarray:
        given, calls = (operands, np.uint32(number)), []
        (state, running), _ = start(*given)
        while running:
            _, empty_call = advance(*given, state, np.int32(0))
            (state, running), step = advance(*given, state, np.int32(1))
            calls.append((empty_call, step))
        overhead = np.median(calls, axis=0)[0]
        steps = np.maximum(np.array(calls)[:, 1] - overhead, _RESOLUTION)
        # A call can take longer than a quick step, so the total comes from one call for the whole episode.
        (state, _), _ = start(*given)
        _, whole = advance(*given, state, np.int32(len(steps)))
        return steps * max(whole - overhead, _RESOLUTION) / steps.sum()

    return episode


def pace(points: Sequence[LoopSettings], files: HeldFiles) -> Pace:
    """Times the points' program: whole trials where they are quick, and else their first steps."""
    most, began = max(each.most_steps for each in points), time.process_time()
    program_for(points, files, halt=1)[0].compile()
    compiling, steps = time.process_time() - began, 1
    while True:
        halt, trials = min(steps, most), -(-steps // most)
        program, operands = program_for(points, files, halt=halt)
        began = time.process_time()
        results = program.run(operands, 0, trials)
        if (taken := time.process_time() - began) >= _PACE_SECONDS and steps > 1:
            routes = trials * sum(min(halt, each.most_steps) for each in points)
            return Pace(taken / int(np.sum(results.get("steps", routes))), compiling)
        steps = int(steps * np.clip(1.5 * _PACE_SECONDS / max(taken, 1e-6), 2, _MOST_GROWTH))
