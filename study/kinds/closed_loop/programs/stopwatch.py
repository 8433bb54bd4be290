"""Times closed-loop steps. Call it through `isolated`, so that it runs as a worker would."""

import functools
import os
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
from mppilab.study.description import Settings
from mppilab.study.errors import MppilabError
from mppilab.study.files.user_code import builders_of, describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.machine.provenance import describe_platform

BATCHES = 21

_BATCH_SECONDS = 0.02
_POINTS_AT_A_TIME = 32  # whose programs stay in memory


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


def _in_turns(points: Sequence[Settings], files: HeldFiles) -> np.ndarray:
    """The points take turns, so that a slow spell of the machine falls on all alike."""
    programs, batches = {}, []
    for settings in points:
        builders, (outline, operands) = builders_of(settings, files), split(prepared(settings, files))
        if outline not in programs:
            programs[outline] = compiled(
                jax.jit(functools.partial(_run_steps, builders, outline)), operands, np.int32(1)
            )
        batches.append(_warmed(functools.partial(_seconds_a_step, programs[outline], operands)))
    return np.transpose([[batch() for batch in batches] for _ in range(BATCHES)])


def step_times(points: Sequence[Settings], files: HeldFiles) -> tuple[np.ndarray, str]:
    """Seconds a step, (points, batches), and the processor's name."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    try:
        firsts = range(0, len(points), _POINTS_AT_A_TIME)
        times = np.concatenate([_in_turns(points[first : first + _POINTS_AT_A_TIME], files) for first in firsts])
    except Exception as error:
        raise MppilabError(f"the steps cannot be timed here: {describe_failure(error, files)}") from None
    return times, describe_platform(None)["hardware"]
