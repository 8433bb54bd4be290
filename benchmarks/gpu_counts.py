"""Kernels, and the bytes of their operands and results, in a step compiled for an A100. These are counts, not times."""

import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import plain_jax
import tasks
from jax import Array
from timing import heading, row

from mppilab.control.tuned.compiling import absent_gpu, compiled_for
from mppilab.study.description import Study
from mppilab.study.kinds.closed_loop.programs.compute import wide_program
from mppilab.study.machine.gpu_targets import CARDS
from mppilab.study.spec.load import load_study

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) \(.*?\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)$", re.M)
_LAUNCHED = ("fusion", "copy", "custom-call", "sort")
_CARD = CARDS["a100"]


class Loop(NamedTuple):
    kernels: int  # of one turn, without those of inner loops
    size: int  # bytes
    turns: int | None  # None if it depends on the data
    inner: list["Loop"]

    def whole(self) -> np.ndarray:
        """One turn's kernels and bytes. An inner loop of unknown length counts as not entered."""
        return sum(((each.turns or 0) * each.whole() for each in self.inner), np.array([self.kernels, self.size]))


def _bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    )


def loops(text: str) -> Loop:
    bodies = {"ENTRY" if entry else name: body for entry, name, body in _COMPUTATION.findall(text)}

    def read(name: str, turns: int | None) -> Loop:
        instructions = _INSTRUCTION.findall(bodies[name])
        shapes, sizes, inner = {name: shape for name, shape, *_ in instructions}, [], []
        for _, shape, kind, operands, rest in instructions:
            if kind in _LAUNCHED:
                sizes.append(_bytes(shape + "".join(shapes[each] for each in re.findall(r"%([\w.\-]+)", operands))))
            elif kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                inner.append(read(re.findall(r"body=%([\w.\-]+)", rest)[0], int(known[1]) if known else None))
        return Loop(len(sizes), sum(sizes), turns, inner)

    return read("ENTRY", 1)


def _spelled(counts: np.ndarray, lanes: int) -> str:
    return f"{round(counts[0], 1):g} kernels, {counts[1] / lanes / 1e3:,.1f} kB a lane"


def _step(outer: Loop, steps: int) -> np.ndarray:
    """Of the heaviest loop within, which takes that many control steps in all its turns."""
    loop = max((each for each in outer.inner if each.turns), key=lambda each: each.turns * each.whole()[1])
    return loop.whole() * loop.turns / steps


def _ours(name: str, study: Study, most: tuple[float, float] | None = None) -> int:
    """Prints its rows, and returns its lanes. `most` is a target, in kernels and kB."""
    program = wide_program(study.points[0].settings, study.files, _CARD)
    window = loops(program.compile_for(absent_gpu(_CARD.description)).as_text()).inner[0]
    lanes, steps = program.sizes.width, program.sizes.window
    step = _step(window, steps)
    target = ("{}, {} kB".format(*most), step[0] <= most[0] and step[1] <= 1e3 * most[1] * lanes) if most else ()
    row(name, _spelled(step, lanes), *target)
    row("... with its share of storing and refilling lanes", _spelled(window.whole() / steps, lanes))
    return lanes


def _plain(name: str, episode: Callable[[Array], Array], steps: int, lanes: int) -> None:
    keys = jax.random.split(jax.random.key(0), lanes)
    code, _ = compiled_for(absent_gpu(_CARD.description), jax.jit(jax.vmap(episode)), keys)
    row(f"plain JAX, {name}", _spelled(_step(loops(code.as_text()), steps), lanes))


def vehicles() -> None:
    heading("a step on an A100, 128 rollouts × 15")
    targets = {("uav", "at_steps"): (25, 50), ("uav", "swept"): (26, 50), ("ugv", "at_steps"): (26, 55)}
    for (name, collisions), most in targets.items():
        study = load_study({"environment": {"base": name, "collisions": collisions}})
        lanes = _ours(f"{name}, collisions {collisions}", study, most)
    for name, vehicle in plain_jax.VEHICLES.items():
        for unroll in (1, plain_jax.HORIZON):
            _plain(f"{name}, unroll {unroll}", functools.partial(plain_jax.episode, vehicle, 100, unroll), 100, lanes)


def bundled_tasks() -> None:
    heading("a step on an A100, 256 rollouts × 30")
    for name in ("forest", "racecar", "quadrotor"):
        lanes = _ours(name, study := tasks.study_of(name, [5]))
        for unroll in (1, 5):
            episode = functools.partial(tasks.plain_episode, *tasks.plain_system(study), "scan over vmap", unroll)
            _plain(f"{name}, unroll {unroll}", episode, tasks.PLAIN_STEPS, lanes)


if __name__ == "__main__":
    vehicles()
    bundled_tasks()
