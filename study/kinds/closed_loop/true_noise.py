"""A point's true noise field, from its settings alone: no code of the user's is needed."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from mppilab.control.estimators.theory import norms
from mppilab.control.grid import Grid
from mppilab.control.noise_field import NoiseField
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.study.description import Settings
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.inputs import prepared_noise
from mppilab.study.kinds.closed_loop.settings import Keys, closed_loop
from mppilab.study.machine.cpu_only import on_the_cpu


@dataclass(frozen=True)
class Truth:
    """The true noise field before and after its drift, each (cells, d, d). Without drift, `last` is `first`."""

    grid: Grid
    first: np.ndarray
    last: np.ndarray
    drift: Keys | None

    def progress(self, steps: np.ndarray) -> np.ndarray:
        if self.drift is None:
            return np.zeros(len(steps))
        start, end = self.drift["start"], self.drift["end"]
        return np.clip((steps - start) / (end - start), 0, 1) if end > start else 1.0 * (steps >= start)

    def at(self, step: int) -> np.ndarray:
        return self.first + self.progress(np.array([step]))[0] * (self.last - self.first)

    def mismatch(self, std: float | Sequence[float], steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """‖diag(std²) − Σ_w(s)‖_F at each step: its mean over cells, and its maximum."""
        stages, stage_of = np.unique(self.progress(steps), return_inverse=True)
        size, variances = self.first.shape[-1], np.square(std)
        guess = (variances if variances.size == size else variances.mean()) * np.eye(size)  # as `Policy` takes it
        errors = (norms(guess - self.first - stage * (self.last - self.first)) for stage in stages)
        means, maxima = np.transpose([(each.mean(), each.max()) for each in errors])
        return means[stage_of], maxima[stage_of]

    def drift_rate(self, steps: int) -> float:
        """ε_v: the largest change in one of the first `steps` steps."""
        if self.drift is None or np.ptp(self.progress(np.array([0, steps]))) == 0:
            return 0.0
        return float(norms(self.last - self.first).max() / max(self.drift["end"] - self.drift["start"], 1))


@functools.lru_cache(maxsize=64)
def _field_program(outline: Hashable) -> Callable[[Operands], tuple[jax.Array, ...]]:
    def fields(operands: Operands) -> tuple[jax.Array, ...]:
        given = join(outline, operands)
        grid = Grid(tuple(range(len(given["grid"]))), given["arena"], tuple(given["grid"]))
        field = NoiseField(given["noise"], grid, given["size"])
        return field.in_cells(-1), field.in_cells(2**31 - 1)

    return jax.jit(fields)


@on_the_cpu()
def truth_of(settings: Settings, files: HeldFiles, shape: tuple[int, ...] | None = None) -> Truth:
    """A point's true field: on its own cells, or on a grid of another `shape` for drawing."""
    environment, system = closed_loop(settings).environment, closed_loop(settings).system
    grid = Grid(tuple(system.cell_coordinates), environment.arena, shape or tuple(environment.grid))
    size = system.disturbance_size
    noise = prepared_noise(environment.noise, len(grid.shape), size, files)
    outline, operands = split({"noise": noise, "arena": grid.arena, "grid": grid.shape, "size": size})
    first, last = (np.moveaxis(np.asarray(each, float), -1, 0) for each in _field_program(outline)(operands))
    return Truth(grid, first, last, environment.noise["drift"])
