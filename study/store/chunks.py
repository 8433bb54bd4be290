"""Puts results into chunks: first the data, and once that is durable, the marks that vouch for it."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import Point
from mppilab.study.errors import MppilabError
from mppilab.study.kinds.registry import ticks_of
from mppilab.study.store.arrays import Chunk, DamagedChunk, ZarrArray
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.layout import Layout


class Piece(NamedTuple):
    """Consecutive trials of one point."""

    point: Point
    first: int
    values: Mapping[str, np.ndarray]  # each (trials, ...)


Place = tuple[Any, ...]
Edits = dict[tuple[str, Chunk], list[tuple[Place, np.ndarray]]]


def _spans(array: ZarrArray, point: Point, first: int, count: int) -> Iterator[tuple[Chunk, Place, slice]]:
    """For each chunk that the trials touch: its leading position, their place in it, and which they are."""
    size, axes = array.chunk_shape[len(point.index)], len(point.index)
    cuts = [first, *range((first // size + 1) * size, first + count, size), first + count]
    for start, stop in itertools.pairwise(cuts):
        chunk, (*within, offset) = array.locate((*point.index, start))
        yield (
            chunk[: axes + 1],
            (tuple(within), slice(offset, offset + stop - start)),
            slice(start - first, stop - first),
        )


def _inner_shape(layout: Layout, array: ZarrArray, point: Point) -> list[int]:
    return [ticks_of(layout.study, point.settings, dim).size for dim in array.dims[len(point.index) + 1 :]]


def _shaped(layout: Layout, array: ZarrArray, point: Point, values: np.ndarray) -> np.ndarray:
    """The values in the point's own shape and the array's type.

    A curve that is shorter than the longest so far is padded with blanks.
    """
    if array.dtype == "string" and values.dtype != object:  # a draw that is a word at other points
        values = np.where(np.isnan(values), "", values.astype(str)).astype(object)
    shape, rows = _inner_shape(layout, array, point), values.reshape(len(values), -1)
    if array.dims[-1] in layout.study.found_sizes:
        return np.pad(rows, ((0, 0), (0, shape[0] - rows.shape[1])), constant_values=array.fill)
    return rows.reshape(len(values), *shape)


def _edits(layout: Layout, pieces: Iterable[Piece]) -> Edits:
    edits: Edits = defaultdict(list)
    for point, first, results in pieces:
        leading, spans = len(point.index) + 1, {}
        for name, values in results.items():
            array = layout.variables[name]
            if (tile := array.chunk_shape[:leading]) not in spans:
                spans[tile] = list(_spans(array, point, first, len(values)))
            inner = layout.inner_index(array, point)
            values = _shaped(layout, array, point, values)
            for chunk, place, rows in spans[tile]:
                edits[name, chunk + (0,) * len(inner)].append((place + inner, values[rows]))
    return edits


def _vouched_for(backend: Backend, layout: Layout, array: ZarrArray, chunk: Chunk) -> bool:
    """Whether any trial in this chunk of `array` is marked as done."""
    done, spans = layout.done, []
    for i, step, size in zip(chunk, array.chunk_shape, done.shape, strict=False):
        spans.append(range(i * step, min((i + 1) * step, size)))
    covering = [
        range(span[0] // step, span[-1] // step + 1) for span, step in zip(spans, done.chunk_shape, strict=True)
    ]
    for marks in itertools.product(*covering):
        corners = [i * step for i, step in zip(marks, done.chunk_shape, strict=True)]
        overlap = [
            slice(max(span.start - corner, 0), span.stop - corner) for span, corner in zip(spans, corners, strict=True)
        ]
        if done.decode(backend.get(done.key(marks)))[*overlap].any():
            return True
    return False


def _apply(backend: Backend, layout: Layout, edits: Edits) -> None:
    unvouched: set[tuple[Chunk, Chunk]] = set()

    def edit_chunk(where: tuple[str, Chunk]) -> None:
        array, chunk = layout.variables[where[0]], where[1]
        tile = array.chunk_shape[: len(layout.done.shape)], chunk[: len(layout.done.shape)]

        def edited(content: bytes | None) -> bytes:
            try:
                values = array.decode(content).copy()
            except DamagedChunk:
                # A new chunk, or one that mending gave up. Otherwise a blank would pass for results.
                if array is layout.done or (tile not in unvouched and _vouched_for(backend, layout, array, chunk)):
                    raise
                unvouched.add(tile)
                values = array.blank()
            for (within, *place), rows in edits[where]:
                values[within][*place] = rows
            return array.encode(values)

        backend.update(array.key(chunk), edited)

    try:
        backend.each(edit_chunk, edits)
    except DamagedChunk:
        raise MppilabError(f"{backend.location} was damaged during the run. Resume it to mend it.") from None
    backend.sync()


def set_marks(backend: Backend, layout: Layout, spans: Iterable[tuple[Point, int, int]], done: bool) -> None:
    pieces = [Piece(point, first, {"done": np.full(stop - first, done)}) for point, first, stop in spans]
    _apply(backend, layout, _edits(layout, pieces))


def _completed(layout: Layout, piece: Piece) -> Piece:
    """The piece with blanks for the variables that only other points have. A done trial has a chunk in every array."""
    point, values = piece.point, dict(piece.values)
    count = len(next(iter(values.values())))
    for name in layout.variables.keys() - values.keys() - {"done"}:
        array = layout.variables[name]
        values[name] = array.filled(count, *_inner_shape(layout, array, point))
    return piece._replace(values=values)


def write_pieces(backend: Backend, layout: Layout, pieces: list[Piece]) -> None:
    _apply(backend, layout, _edits(layout, (_completed(layout, piece) for piece in pieces)))
    spans = [(point, first, first + len(next(iter(values.values())))) for point, first, values in pieces]
    set_marks(backend, layout, spans, True)


def write_blank_marks(backend: Backend, layout: Layout, chunks: Iterable[Chunk]) -> None:
    """Writes these chunks of `done` with no trial done.

    All exist from the start, so that a missing one is known to be damage.
    """
    blank = layout.done.encode(layout.done.blank())
    backend.each(lambda chunk: backend.put(layout.done.key(chunk), blank), chunks)
    backend.sync()
