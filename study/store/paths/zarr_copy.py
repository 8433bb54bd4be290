"""The kept paths of all points as a zarr group for xarray. It is a copy, and so also their spare."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mppilab.study.description import OUTCOMES, Point
from mppilab.study.kinds.kept_paths import KeptPath
from mppilab.study.store.arrays import Chunk, DamagedChunk, ZarrArray
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.layout import Layout
from mppilab.study.store.manifest import encoded, parsed
from mppilab.study.store.paths.point_files import BY_STEP, key_of

GROUP = "_paths"  # no axis or metric can have this name
ROOT = f"{GROUP}/zarr.json"

_CHUNK_NUMBERS = 1 << 19
_OWN_DIMS = ("path", "step", "component", "input")
# The type, the dimensions after the sweep's, and the long name.
_ARRAYS = {
    "trial": ("int64", ("path",), "trial"),
    "outcome": ("int8", ("path",), "how the episode ended"),
    "severity": ("float64", ("path",), "with `score`, orders the trials from best to worst"),
    "score": ("float64", ("path",), "tracking error, or minus the mean reward"),
    "steps": ("int32", ("path",), "length of the episode"),
    "state": ("float32", ("path", "step", "component"), "the plant's true state"),
    "control": ("float32", ("path", "step", "input"), "the command chosen in that state"),
    "effective_samples": ("float32", ("path", "step"), "effective sample size of that decision"),
    "name": ("string", ("component",), "name of the state's component"),
    "control_name": ("string", ("input",), "name of the control"),
    "facts": ("string", (), "of the system, as JSON"),
    "file": ("string", (), "that these paths are a copy of"),
}


def _values(name: str, point: Point, paths: Sequence[KeptPath]) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yields a point's values for the array `name`, each with the corner at which it lies in the point's part of it."""
    facts = paths[0].facts
    of_point = {"name": facts["state_names"], "control_name": facts["control_names"]}
    if name in ("facts", "file"):
        yield (), json.dumps(facts) if name == "facts" else key_of(point)
    elif name in of_point:
        yield (), of_point[name]
    else:
        yield from (
            ((i,), len(each.state) - 1 if name == "steps" else getattr(each, name)) for i, each in enumerate(paths)
        )


def _array(name: str, axes: Mapping[str, int], sizes: Mapping[str, int]) -> ZarrArray:
    dtype, dims, long_name = _ARRAYS[name]
    inner, steps = [sizes[dim] for dim in dims], list[int]()
    for size in reversed(list(axes.values())):
        steps.insert(0, int(np.clip(_CHUNK_NUMBERS // math.prod([*steps, *inner]), 1, size)))
    about: dict[str, Any] = {"long_name": long_name}
    if name == "outcome":
        about |= {"flag_values": list(range(len(OUTCOMES))), "flag_meanings": " ".join(OUTCOMES)}
    if name in ("state", "control"):
        about["coordinates"] = "trial name" if name == "state" else "trial control_name"
    return ZarrArray(name, dtype, (*axes, *dims), (*axes.values(), *inner), (*steps, *inner), ".", about)


def files(layout: Layout, kept: Sequence[tuple[Point, Sequence[KeptPath]]]) -> Iterator[tuple[str, bytes]]:
    """Every file of the group, with its root last."""
    every, members = [each for _, paths in kept for each in paths], {}
    widest = np.max([(*each.state.shape, each.control.shape[1]) for each in every], axis=0).tolist()
    sizes, axes = dict(zip(_OWN_DIMS, (max(len(paths) for _, paths in kept), *widest), strict=True)), {}
    for axis in layout.study.axes:
        dim = f"{axis.dim} (axis)" if axis.dim in (*_OWN_DIMS, *_ARRAYS) else axis.dim
        own = layout.coordinate_arrays[axis.dim]
        members[dim] = array = ZarrArray(dim, own.dtype, (dim,), own.shape, own.shape, ".", own.attributes)
        axes[dim], labels = len(axis.labels), array.blank()
        labels[:] = axis.labels
        yield f"{GROUP}/{array.key((0,))}", array.encode(labels)
    for name in _ARRAYS:
        members[name] = array = _array(name, axes, sizes)
        held: dict[Chunk, list[Any]] = defaultdict(list)
        for point, paths in kept:
            chunk, within = array.locate(point.index)
            held[chunk] += [((*within, *corner), each) for corner, each in _values(name, point, paths)]
        for chunk in array.chunks():
            values = array.blank()
            for corner, each in held[chunk]:
                values[(*corner, *map(slice, np.shape(each)))] = each
            yield f"{GROUP}/{array.key(chunk)}", array.encode(values)
    metadata = {name: array.metadata() for name, array in members.items()}
    yield from ((f"{GROUP}/{name}/zarr.json", encoded(each)) for name, each in metadata.items())
    consolidated = {"kind": "inline", "must_understand": False, "metadata": metadata}
    yield (
        ROOT,
        encoded({"zarr_format": 3, "node_type": "group", "attributes": {}, "consolidated_metadata": consolidated}),
    )


class Labelled:
    """Reads the group as it was last written.

    After a run that was killed, it may be older than the points' own files.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self._arrays, self.damage = backend, dict[str, ZarrArray](), dict[str, str]()
        try:
            if (content := backend.get(ROOT)) is not None:
                members = parsed(content)["consolidated_metadata"]["metadata"]
                self._arrays = {name: ZarrArray.described_by(name, members[name]) for name in (*members, *_ARRAYS)}
        except (TypeError, KeyError, AttributeError):
            self._arrays, self.damage[ROOT] = {}, "corrupt"

    def _chunk(self, array: ZarrArray, chunk: Chunk) -> np.ndarray | None:
        try:
            return array.decode(self._backend.get(key := f"{GROUP}/{array.key(chunk)}"))
        except DamagedChunk as damage:
            self.damage[key] = str(damage)
            return None

    def check(self) -> None:
        """Reads every file, for `damage`."""
        for name, array in self._arrays.items():
            for chunk in array.chunks():
                self._chunk(array, chunk)
            if parsed(self._backend.get(key := f"{GROUP}/{name}/zarr.json")) != array.metadata():
                self.damage[key] = "missing or altered"

    def places(self) -> dict[str, tuple[int, ...]]:
        """Where the copy of each point's own file lies."""
        found = {}
        for chunk in (array := self._arrays["file"]).chunks() if self._arrays else ():
            for within, key in np.ndenumerate(() if (keys := self._chunk(array, chunk)) is None else keys):
                found[key] = tuple(np.multiply(chunk, array.chunk_shape).astype(int) + np.array(within, int))
        return {key: place for key, place in found.items() if key}

    def paths_at(self, place: tuple[int, ...]) -> list[KeptPath]:
        """The paths of the point at that place in the group, or none if any part is damaged."""
        own = {}
        for name in _ARRAYS:
            chunk, within = self._arrays[name].locate(place)
            if (values := self._chunk(self._arrays[name], chunk)) is None:
                return []
            own[name] = values[within]
        facts = json.loads(own["facts"])
        for name in ("state", "control"):
            own[name] = own[name][..., : len(facts[f"{name}_names"])]
        return [
            KeptPath._make(
                [
                    *(own[name][i].item() for name in KeptPath._fields[:4]),
                    *(own[name][i, : own["steps"][i] + 1] for name in BY_STEP),
                    facts,
                ]
            )
            for i in np.flatnonzero(own["trial"] >= 0)
        ]
