"""Reading finished, undamaged trials. It takes no lock, and never runs the code that a store holds."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mppilab.study.description import Point
from mppilab.study.store.arrays import Chunk, DamagedChunk
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.backends.read_ahead import ReadAhead
from mppilab.study.store.manifest import Manifest

_CHUNKS_KEPT = 96  # each has at most 2 MB; enough for a few neighbouring points
_LOOK_AHEAD = 2000  # places, in search of chunks to fetch


class Rows(NamedTuple):
    """Some trials of one point. Each array has the point's own steps, episodes or cells."""

    trials: np.ndarray
    values: dict[str, np.ndarray]


class Store:
    """An open store, with the trials that were done when it was opened."""

    def __init__(self, backend: Backend, manifest: Manifest) -> None:
        self.backend, self.manifest = backend, manifest
        self.study, self.layout = manifest.study, manifest.layout
        self.damage: dict[str, str] = {}  # what was passed over so far, by key
        self._recent = functools.lru_cache(_CHUNKS_KEPT)(self.read_chunk)
        self._ahead = ReadAhead(backend)
        chunks = list(self.layout.done.chunks())
        self._marks = dict(zip(chunks, backend.each(self._packed_marks, chunks), strict=True))

    def read_chunk(self, name: str, chunk: Chunk) -> np.ndarray | None:
        """A chunk's values, or None if it is damaged, which `damage` then records.

        Ask only for a chunk that should exist.
        """
        array = self.layout.variables[name]
        try:
            return array.decode(self._ahead.get(array.key(chunk)))
        except DamagedChunk as damage:
            self.damage[array.key(chunk)] = str(damage)
            return None

    def _packed_marks(self, chunk: Chunk) -> np.ndarray | None:
        values = self.read_chunk("done", chunk)
        return None if values is None else np.packbits(values)

    def marks(self, chunk: Chunk) -> np.ndarray | None:
        """A chunk of `done`, as it was when the store was opened.

        A writer marks trials after their data, so data read later is never older than these marks. It
        also gives every statistic the same trials while a run goes on.
        """
        if (packed := self._marks[chunk]) is None:
            return None
        shape = self.layout.done.chunk_shape
        return np.unpackbits(packed, count=math.prod(shape)).view(bool).reshape(shape)

    def _piece(self, name: str, point: Point, first: int, size: int) -> np.ndarray | None:
        array = self.layout.variables[name]
        chunk, (*within, offset) = array.locate((*point.index, first))
        values = self.marks(chunk) if name == "done" else self._recent(name, chunk)
        return None if values is None else values[tuple(within)][offset : offset + size]

    @functools.cached_property
    def _positions(self) -> dict[tuple[int, ...], int]:
        return {point.index: number for number, point in enumerate(self.study.points)}

    def _keys_from(self, point: Point, first: int, names: Sequence[str]) -> Iterator[str]:
        """The chunks with done trials that a reader of these variables meets from here on, each once."""
        arrays = [self.layout.variables[name] for name in names if name != "done"]
        size = min(array.chunk_shape[len(point.index)] for array in (self.layout.done, *arrays))
        points = (self.study.points[i] for i in range(self._positions[point.index], len(self.study.points)))
        places = (
            (each, start)
            for each in points
            for start in range(first if each.index == point.index else 0, each.trials, size)
        )
        seen: set[str] = set()
        for each, start in itertools.islice(places, _LOOK_AHEAD):
            keys = dict.fromkeys(array.key(array.locate((*each.index, start))[0]) for array in arrays)
            done = None if seen.issuperset(keys) else self._piece("done", each, start, size)
            if not seen or (done is not None and done.any()):
                yield from (key for key in keys if key not in seen)
                seen.update(keys)

    def rows(self, point: Point, names: Sequence[str]) -> Iterator[Rows]:
        """Yields the point's trials that are done and sound in all the named variables, a chunk at a time."""
        arrays = [self.layout.variables[name] for name in names]
        size = min(array.chunk_shape[len(point.index)] for array in (self.layout.done, *arrays))
        inner = {array.name: self.layout.inner_index(array, point) for array in arrays}
        for first in range(0, point.trials, size):
            done = self._piece("done", point, first, size)
            if done is None or not done.any():
                continue
            kept, values = np.flatnonzero(done), {}
            for name in names if self.backend.is_remote else ():
                if name != "done":
                    self._ahead.fetch(self._keys_from(point, first, [name, *names]))
            for name in names:
                piece = self._piece(name, point, first, size)
                if piece is None:
                    break
                values[name] = piece[kept][:, *inner[name]]
            else:
                yield Rows(kept + first, values)

    def read(self, point: Point, names: Sequence[str]) -> Rows:
        pieces = list(self.rows(point, names))
        if not pieces:
            arrays = [self.layout.variables[name] for name in names]
            shapes = [(0, *array.shape[len(point.index) + 1 :]) for array in arrays]
            nothing = {
                array.name: array.filled(*shape)[:, *self.layout.inner_index(array, point)]
                for array, shape in zip(arrays, shapes, strict=True)
            }
            return Rows(np.zeros(0, int), nothing)
        values = {name: np.concatenate([piece.values[name] for piece in pieces]) for name in names}
        return Rows(np.concatenate([piece.trials for piece in pieces]), values)
