"""Kernels, and the bytes of their operands and results, in a step compiled for an A100. These are counts, not times."""

import functools
import math
import re
from typing import NamedTuple

import jax
import numpy as np
import plain_jax
from timing import heading, row

from mppilab.control.tuned.compiling import absent_gpu, compiled_for
from mppilab.study.kinds.closed_loop.programs.compute import wide_program
from mppilab.study.machine.gpu_targets import CARDS
from mppilab.study.spec.load import load_study

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) \(.*?\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)$", re.M)
_LAUNCHED = ("fusion", "copy", "custom-call", "sort")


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


def main() -> None:
    card = CARDS["a100"]
    device, lanes = absent_gpu(card.description), 0

    def spelled(counts: np.ndarray) -> str:
        return f"{counts[0]:.0f} kernels, {counts[1] / lanes / 1e3:.1f} kB a lane"

    heading("a step on an A100")
    for name, collisions in (("uav", "at_steps"), ("uav", "swept"), ("ugv", "at_steps")):
        study = load_study({"environment": {"base": name, "collisions": collisions}})
        program = wide_program(study.points[0].settings, study.files, card)
        window, lanes = loops(program.compile_for(device).as_text()).inner[0], program.sizes.width
        step = max((each.whole() for each in window.inner), key=lambda counts: counts[1])
        target = ("25, 50 kB", step[0] <= 25 and step[1] <= 50e3 * lanes) if name == "uav" else ()
        row(f"{name}, collisions {collisions}", spelled(step), *target)
        row("... with its share of storing and refilling lanes", spelled(window.whole() / program.sizes.window))
    for name, vehicle in plain_jax.VEHICLES.items():
        for unroll in (1, plain_jax.HORIZON):
            episodes = jax.jit(jax.vmap(functools.partial(plain_jax.episode, vehicle, 100, unroll)))
            code, _ = compiled_for(device, episodes, jax.random.split(jax.random.key(0), lanes))
            step = max((each.whole() for each in loops(code.as_text()).inner), key=lambda counts: counts[1])
            row(f"plain JAX, {name}, unroll {unroll}", spelled(step))


if __name__ == "__main__":
    main()
