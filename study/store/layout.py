"""The arrays that hold a study. They follow from the study alone, by rules that are part of the format."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mppilab.study.description import OUTCOMES, Point, Study, Variable
from mppilab.study.kinds.registry import kind_of, ticks_of
from mppilab.study.store.arrays import Chunk, ZarrArray
from mppilab.study.variables import COMPUTED_BY, DONE, joint_coordinate

_LABEL_TYPES = {bool: "bool", int: "int64", float: "float64", str: "string"}
_FEWEST, _MOST = 256, 65536  # trials in a chunk, over all its points
_CHUNK_BYTES = 2 << 20


def _power_of_two(at_least: int) -> int:
    return 1 << (max(at_least, 1) - 1).bit_length()


@dataclass(frozen=True)
class Layout:
    """The arrays of a study in one generation, which is one layout of its chunks.

    Successive generations name their chunks c/0/0 and c.0.0 in turn, so both can stand at once.
    """

    study: Study
    generation: int

    @property
    def separator(self) -> str:
        return "/."[self.generation % 2]

    @functools.cached_property
    def coordinates(self) -> dict[str, Any]:
        """The labels of every dimension but `trial`."""
        study = self.study
        inner = dict.fromkeys(dim for variable in study.results_and_draws for dim in variable.dims)
        joint = {dim: joint_coordinate(ticks_of(study, point.settings, dim) for point in study.points) for dim in inner}
        return {axis.dim: axis.labels for axis in study.axes} | {
            dim: tuple(each.tolist()) for dim, each in joint.items()
        }

    @functools.cached_property
    def trials(self) -> int:
        return self.study.trials

    @functools.cached_property
    def variables(self) -> dict[str, ZarrArray]:
        return {each.name: self._array(each) for each in (*self.study.results_and_draws, COMPUTED_BY, DONE)}

    @property
    def done(self) -> ZarrArray:
        return self.variables[DONE.name]

    @functools.cached_property
    def coordinate_arrays(self) -> dict[str, ZarrArray]:
        about = {axis.dim: ("1", axis.key) for axis in self.study.axes} | {"trial": ("1", "trial")}
        about |= dict.fromkeys(self.study.found_sizes, ("1", "position along the curve"))
        about |= {dim: ("1", "component of the draw") for draw in self.study.draws for dim in draw.dims}
        about |= kind_of(self.study).dimensions
        forms = {dim: (_LABEL_TYPES[type(each[0])], len(each), len(each)) for dim, each in self.coordinates.items()}
        forms["trial"] = "int64", self.trials, min(_power_of_two(self.trials), _MOST)
        return {
            dim: ZarrArray(dim, dtype, (dim,), (size,), (step,), self.separator, _described(*about[dim]))
            for dim, (dtype, size, step) in forms.items()
        }

    @property
    def arrays(self) -> dict[str, ZarrArray]:
        return self.coordinate_arrays | self.variables

    def coordinate_chunks(self) -> Iterator[tuple[ZarrArray, Chunk, np.ndarray]]:
        for dim, array in self.coordinate_arrays.items():
            for chunk in array.chunks():
                values = array.blank()
                values[:] = np.arange(len(values)) + chunk[0] * len(values) if dim == "trial" else self.coordinates[dim]
                yield array, chunk, values

    def _array(self, variable: Variable) -> ZarrArray:
        sweep = [len(axis.labels) for axis in self.study.axes]
        inner = [len(self.coordinates[dim]) for dim in variable.dims]
        # Few enough chunks that a run makes few files, and small enough that damage costs little.
        room = min(max(_power_of_two(math.prod(sweep) * self.trials // 64), _FEWEST), _MOST)
        room = min(room, _power_of_two(_CHUNK_BYTES // (8 * math.prod(inner))))
        steps = [min(room, _power_of_two(self.trials))]
        for size in reversed(sweep):
            steps.insert(0, min(size, room // math.prod(steps)))
        attributes = _described(variable.units, variable.long_name)
        if variable.name == "outcome":
            attributes |= {"flag_values": list(range(len(OUTCOMES))), "flag_meanings": " ".join(OUTCOMES)}
        dims = (*(axis.dim for axis in self.study.axes), "trial", *variable.dims)
        shape = (*sweep, self.trials, *inner)
        return ZarrArray(variable.name, variable.dtype, dims, shape, (*steps, *inner), self.separator, attributes)

    def inner_index(self, array: ZarrArray, point: Point) -> tuple[Any, ...]:
        """Where the point's own steps, episodes or cells lie among those of all the points."""
        index: list[Any] = []
        for dim in array.dims[len(point.index) + 1 :]:
            ticks, joint = ticks_of(self.study, point.settings, dim), self.coordinates[dim]
            scattered = ticks.every > 1 and ticks.size < len(joint)
            index.append(np.searchsorted(joint, ticks.values) if scattered else slice(ticks.size))
        return tuple(index)

    def holds_same_chunks(self, other: "Layout") -> bool:
        """Whether the two differ at most in how far the trial axis goes."""
        forms = [
            {name: (each.dims, each.dtype, each.chunk_shape) for name, each in layout.arrays.items()}
            for layout in (self, other)
        ]
        return forms[0] == forms[1] and repr(self.coordinates) == repr(other.coordinates)


def _described(units: str, long_name: str) -> dict[str, Any]:
    return {"units": units, "long_name": long_name}
