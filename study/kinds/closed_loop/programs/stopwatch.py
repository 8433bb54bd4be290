"""Times closed-loop steps. Call these through `isolated`, so that they run as a worker would."""

import functools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.protocols.base import Builders
from mppilab.control.protocols.episode import Episode, State
from mppilab.control.tuned.compiling import compiled
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Pace
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.compute import program_for
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.kinds.closed_loop.settings import LoopSettings

_BATCHES = 21
_BATCH_SECONDS = 0.02
_POINTS_AT_A_TIME = 32  # whose programs stay in memory
_PACE_SECONDS = 1.0  # that the last timed call must take
_MOST_GROWTH = 16


def _run_steps(builders: Builders, outline: Hashable, operands: Operands, count: Array) -> tuple[Array, Array]:
    """Exactly `count` steps, through as many trials as it takes. A study's own program draws ten steps ahead."""

    def run_trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, done, totals = carry
        episode = Episode(builders, join(outline, operands), trial)

        def step(carry: tuple[State, Any]) -> tuple[State, Any]:
            state = episode.step(*carry)
            return state, episode.draw(jnp.int32(0), state.step)  # through the carry, or XLA draws it for each use

        first = episode.start(), episode.draw(jnp.int32(0), jnp.int32(0))
        state, _ = lax.while_loop(lambda carry: carry[0].running & (done + carry[0].step < count), step, first)
        return trial + 1, done + state.step, totals + jnp.sum(state.totals)  # which keeps the work from being dropped

    return lax.while_loop(lambda carry: carry[1] < count, run_trial, (jnp.uint32(0), jnp.int32(0), jnp.float32(0)))[1:]


def _seconds_a_step(program: tuple[Any, list[Array]], operands: Operands, count: int) -> float:
    """Of processor time, which other work on the machine hardly lengthens."""
    began = time.process_time()
    done, _ = jax.block_until_ready(program[0](operands, np.int32(count), *program[1]))
    return (time.process_time() - began) / int(done)


def _warmed(measure: Callable[[int], float]) -> Callable[[], float]:
    count = 1
    measure(count)
    while measure(count) * count < _BATCH_SECONDS:
        count *= 2
    return functools.partial(measure, count)


def _in_turns(points: Sequence[LoopSettings], files: HeldFiles) -> np.ndarray:
    """The points take turns, so that a slow spell of the machine falls on all alike."""
    programs, batches = {}, []
    for settings in points:
        builders, (outline, operands) = builders_of(settings, files), split(prepared(settings, files))
        if outline not in programs:
            programs[outline] = compiled(
                jax.jit(functools.partial(_run_steps, builders, outline)), operands, np.int32(1)
            )
        batches.append(_warmed(functools.partial(_seconds_a_step, programs[outline], operands)))
    return np.transpose([[batch() for batch in batches] for _ in range(_BATCHES)])


def step_times(points: Sequence[LoopSettings], files: HeldFiles) -> np.ndarray:
    firsts = range(0, len(points), _POINTS_AT_A_TIME)
    return np.concatenate([_in_turns(points[first : first + _POINTS_AT_A_TIME], files) for first in firsts])


def pace(points: Sequence[LoopSettings], files: HeldFiles) -> Pace:
    """Whole trials where they are quick, and else their first steps."""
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
