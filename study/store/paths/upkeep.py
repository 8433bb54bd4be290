"""Reading, adding to, checking and mending the paths that a store keeps."""

import warnings
from collections.abc import Sequence

from mppilab.study.description import Point
from mppilab.study.errors import MppilabWarning
from mppilab.study.kinds.kept_paths import KEPT, KeptPath, chosen_paths
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.backends.local import UNFINISHED
from mppilab.study.store.chunks import Piece
from mppilab.study.store.layout import Layout
from mppilab.study.store.paths import zarr_copy
from mppilab.study.store.paths.point_files import FOLDER, encoded, key_of, read_held
from mppilab.study.store.paths.zarr_copy import Labelled
from mppilab.study.store.reader import Store


def kept_paths(store: Store, point: Point) -> dict[int, KeptPath]:
    """The point's kept paths by trial, for trials that are done.

    A path is written before its trial is, so one that disagrees with the stored results is left out.
    """
    paths = read_held(store.backend, key_of(point))
    if not paths and (place := (copy := Labelled(store.backend)).places().get(key_of(point))) is not None:
        paths = copy.paths_at(place)
    wanted, found = {each.trial: each for each in paths}, {}
    for trials, values in store.rows(point, ["outcome", "steps"]) if wanted else ():
        outcomes, steps = (each.reshape(len(trials), -1)[:, -1] for each in values.values())
        for number, each in wanted.items():
            if ((trials == number) & (outcomes == each.outcome) & (steps == len(each.state) - 1)).any():
                found[number] = each
    return dict(sorted(found.items()))


def _lost_files(backend: Backend, copy: Labelled) -> dict[str, str]:
    """The points' own files that are damaged, and how."""
    present = [key for key in backend.listing() if key.startswith(f"{FOLDER}/") and not key.endswith(UNFINISHED)]

    counts = backend.each(lambda key: len(read_held(backend, key)), present)
    corrupt = {key: "corrupt" for key, count in zip(present, counts, strict=True) if not count}
    return corrupt | dict.fromkeys(sorted(copy.places().keys() - present), "missing")


def damaged_paths(backend: Backend) -> dict[str, str]:
    """The problem with each damaged file of paths, by its key."""
    (copy := Labelled(backend)).check()
    return _lost_files(backend, copy) | copy.damage


class PathWriter:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._trials = backend, dict[str, list[int]]()  # those that each file is known to hold

    def mend(self) -> None:
        """Restores the points' damaged files from the labelled copy, or deletes them with a warning."""
        backend, copy = self._backend, Labelled(self._backend)
        places = copy.places()
        for key in _lost_files(backend, copy):
            if paths := copy.paths_at(places[key]) if key in places else []:
                backend.put(key, encoded(paths))
                continue
            backend.delete(key)
            message = f"{key} is damaged, so one point's kept paths are lost. `replay` computes its trials again."
            warnings.warn(message, MppilabWarning, stacklevel=2)
        backend.sync()

    def add(self, pieces: Sequence[Piece], count: int) -> None:
        """Merges the pieces' paths into each point's file, keeping `count` of each outcome.

        A trial that is computed again loses its earlier path, which another processor may have given.
        """
        by_file: dict[str, list[Piece]] = {}
        for piece in (each for each in pieces if KEPT in each.values):
            by_file.setdefault(key_of(piece.point), []).append(piece)

        def update(key: str) -> None:
            new = {each.trial: each for piece in by_file[key] for each in piece.values[KEPT].tolist() if each}
            spans = [range(piece.first, piece.first + len(piece.values[KEPT])) for piece in by_file[key]]

            def is_replaced(trial: int) -> bool:
                return any(trial in span for span in spans)

            if not new and key in self._trials and not any(map(is_replaced, self._trials[key])):
                return
            before = read_held(self._backend, key)
            after = chosen_paths([*(each for each in before if not is_replaced(each.trial)), *new.values()], count)
            if list(map(id, after)) != list(map(id, before)):
                self._backend.put(key, encoded(after)) if after else self._backend.delete(key)
            self._trials[key] = [each.trial for each in after]

        if by_file:
            self._backend.each(update, by_file)
            self._backend.sync()

    def label(self, layout: Layout) -> None:
        """Brings the labelled copy up to date. It has no root meanwhile, so that no one opens a mixture."""
        backend, stored = self._backend, set(self._backend.listing())
        points = [point for point in layout.study.points if key_of(point) in stored]
        held = backend.each(lambda point: read_held(backend, key_of(point)), points)
        kept = [(point, paths) for point, paths in zip(points, held, strict=True) if paths]
        files = dict(zarr_copy.files(layout, kept)) if kept else {}
        stale = [key for key in stored - files.keys() if key.startswith(f"{zarr_copy.GROUP}/")]
        found = backend.each(backend.get, files)
        wrong = [key for key, content in zip(files, found, strict=True) if content != files[key]]
        if not (stale or wrong):
            return
        backend.delete(zarr_copy.ROOT)
        backend.sync()
        backend.each(backend.delete, stale)
        backend.each(lambda key: backend.put(key, files[key]), [key for key in wrong if key != zarr_copy.ROOT])
        backend.sync()
        if files:
            backend.put(zarr_copy.ROOT, files[zarr_copy.ROOT])
            backend.sync()
