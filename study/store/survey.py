"""What a store has finished, what it still wants, and what in it is damaged."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mppilab.study import ranges
from mppilab.study.ranges import Ranges
from mppilab.study.store.arrays import Chunk, DamagedChunk
from mppilab.study.store.manifest import encoded, parsed
from mppilab.study.store.reader import Store


class Loss(NamedTuple):
    """The trials of one point that one damaged file takes with it."""

    key: str
    point: int
    trials: Ranges


@dataclass
class Survey:
    done: list[Ranges]  # for each point, less what is lost
    losses: list[Loss] = field(default_factory=list)


def survey(store: Store, check_data: bool = False) -> Survey:
    """Finds each point's finished trials from the done marks.

    With `check_data`, it also reads every chunk that they vouch for, and leaves out what is damaged.
    """
    layout, axes = store.layout, len(store.study.axes)
    found, size = Survey([]), layout.done.chunk_shape[axes]
    for number, point in enumerate(store.study.points):
        done: Ranges = []
        for first in range(0, point.trials, size):
            chunk, (*within, _) = layout.done.locate((*point.index, first))
            if (marks := store.marks(chunk)) is None:
                found.losses.append(Loss(layout.done.key(chunk), number, [(first, min(first + size, point.trials))]))
            else:
                done += ranges.runs(marks[*within], first)
        found.done.append(ranges.merged(done))
    if check_data:
        _check_data(store, found)
    return found


def _check_data(store: Store, found: Survey) -> None:
    axes = len(store.study.axes)
    lost: dict[int, Ranges] = defaultdict(list)
    vouched: dict[tuple[int, ...], dict[Chunk, list[int]]] = {}
    for name, array in store.layout.variables.items():
        if name == "done":
            continue
        tile = array.chunk_shape[: axes + 1]
        if tile not in vouched:
            vouched[tile] = defaultdict(list)
            for number, point in enumerate(store.study.points):
                corner = array.locate(point.index)[0][:axes]
                for along in {
                    i for start, stop in found.done[number] for i in range(start // tile[-1], -(-stop // tile[-1]))
                }:
                    vouched[tile][*corner, along].append(number)
        chunks = [(*leading, *[0] * (len(array.shape) - axes - 1)) for leading in vouched[tile]]
        store.backend.each(lambda chunk, name=name: store.read_chunk(name, chunk) is None, chunks)  # type: ignore[misc]
        for chunk in chunks:
            if array.key(chunk) in store.damage:
                span = chunk[axes] * tile[-1], (chunk[axes] + 1) * tile[-1]
                for number in vouched[tile][chunk[: axes + 1]]:
                    trials = ranges.gaps(ranges.gaps(found.done[number], *span), *span)
                    found.losses.append(Loss(array.key(chunk), number, trials))
                    lost[number] += trials
    for number, trials in lost.items():
        span = 0, store.layout.trials
        found.done[number] = ranges.gaps(ranges.merged(ranges.gaps(found.done[number], *span) + trials), *span)


def wrong_descriptions(store: Store) -> dict[str, bytes]:
    """The right content of each metadata file or coordinate that differs from what the manifest implies."""
    backend, documents = store.backend, store.manifest.documents
    stored = backend.each(backend.get, documents)
    wrong = {
        key: encoded(each)
        for (key, each), found in zip(documents.items(), stored, strict=True)
        if parsed(found) != each
    }
    coordinates = list(store.layout.coordinate_chunks())
    contents = backend.each(backend.get, (array.key(chunk) for array, chunk, _ in coordinates))
    for (array, chunk, values), content in zip(coordinates, contents, strict=True):
        try:
            sound = np.array_equal(array.decode(content), values)
        except DamagedChunk:
            sound = False
        if not sound:
            wrong[array.key(chunk)] = array.encode(values)
    return wrong
