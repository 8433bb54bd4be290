"""The one writer of a store. Whichever of its writes is the last, the store opens and resumes."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mppilab.study import ranges
from mppilab.study.description import Choice, Study, Verdict
from mppilab.study.errors import InputError, MppilabWarning, warn
from mppilab.study.kinds.kept_paths import kept_count
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import with_named_draws
from mppilab.study.store import journal, stored_files
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.backends.local import UNFINISHED
from mppilab.study.store.chunks import Piece, set_marks, write_blank_marks, write_pieces
from mppilab.study.store.formats.later_keys import upgraded
from mppilab.study.store.growth import Growth, grown
from mppilab.study.store.manifest import ROOT, SPARE_ROOT, Manifest, encoded, read_manifest, refuse_if_occupied
from mppilab.study.store.paths import point_files
from mppilab.study.store.paths.upkeep import PathWriter
from mppilab.study.store.reader import Store
from mppilab.study.store.survey import Survey, survey, wrong_descriptions
from mppilab.study.stored_size import check_size
from mppilab.study.trial_warnings import doubt_sentences, with_found
from mppilab.study.variables import as_result

_COPIED_BYTES = 64 << 20  # at a time, when growth lays the arrays out anew


@contextlib.contextmanager
def writing(backend: Backend) -> Iterator["Writer"]:
    """Holds the store's lock. Nothing is written to a folder that holds something else."""
    if read_manifest(backend) is None:
        refuse_if_occupied(backend)
    with backend.locked():
        writer = Writer(backend)
        try:
            yield writer
        except KeyboardInterrupt:
            writer.label_paths()
            raise
        writer.label_paths()
    if writer.holds_study:
        warn(doubt_sentences(writer.manifest.study, writer.manifest.doubts))


def _check_room(study: Study) -> None:
    check_size(study)
    if taken := {axis.dim for axis in study.axes} & {*study.found_sizes, *(each.name for each in study.variables)}:
        raise InputError(f"{min(taken)} names both an axis and a result. Rename one of them, and use a new --store.")


def _renamed(piece: Piece, names: Mapping[str, str]) -> Piece:
    """The piece with its values under their new names. Those that `names` lacks are dropped."""
    return piece._replace(values={names[name]: each for name, each in piece.values.items() if name in names})


class Writer:
    """Creates, mends, grows and fills a store. Get one from `writing`, which holds the lock."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._manifest = read_manifest(backend)
        self._paths, self._is_prepared = PathWriter(backend), False
        self._changing = threading.Lock()  # results are written on a thread of their own

    @property
    def holds_study(self) -> bool:
        return self._manifest is not None

    @property
    def manifest(self) -> Manifest:
        assert self._manifest is not None
        return self._manifest

    def reader(self) -> Store:
        return Store(self.backend, self.manifest)

    def prepare(self, asked: Study) -> tuple[list[int], Survey]:
        """Creates, mends and grows the store until it has room for the study.

        Returns the store's number for each asked point, and what the store has finished.
        """
        if self._manifest is None:
            self._create(asked)
            self._is_prepared = True
            return list(range(len(asked.points))), Survey([[] for _ in asked.points])
        if not self.manifest.has_draws:
            asked = replace(asked, draws=())
        growth = grown(self.manifest.study, upgraded(asked, self.manifest.made_in))
        _check_room(growth.study)
        self._mend_files(asked)
        found = self._mend()
        if growth.study != self.manifest.study:
            self._grow(growth)
            found = survey(self.reader())
        self._is_prepared = True
        return growth.asked, found

    def label_paths(self) -> None:
        """Updates the labelled copy of the kept paths.

        It does so only after `prepare` has mended them, since it is their spare.
        """
        if self._is_prepared:
            self._paths.label(self.manifest.layout)

    def write(self, pieces: list[Piece]) -> None:
        """Writes the pieces' trials and marks them done.

        Doubts and paths go first, so that no trial is done without them.
        """
        found = [(piece.point.index, piece.values["_doubts"]) for piece in pieces if "_doubts" in piece.values]
        self._amend(doubts=with_found(self.manifest.doubts, found))
        self._paths.add(pieces, kept_count(self.manifest.study))
        self._make_room(pieces)
        layout = self.manifest.layout
        names = {name: name for name in layout.variables}
        names |= {as_result(each.long_name): each.name for each in layout.study.draws}
        write_pieces(self.backend, layout, [_renamed(piece, names) for piece in pieces])

    def _make_room(self, pieces: list[Piece]) -> None:
        """Grows the store if the pieces bring new variables, or longer curves."""
        with self._changing:
            study, stops, verdicts = self.manifest.study, self.manifest.stops, self.manifest.verdicts
            variables = kind_of(study).with_found(study.variables, [piece.values for piece in pieces])
            if variables == study.variables:
                return
            _check_room(wider := with_named_draws(replace(study, variables=variables), study.draws))
            numbers = list(range(len(study.points)))
            self._grow(Growth(wider, numbers, numbers))
        self.record_stops(stops, verdicts)

    def platform_number(self, platform: Mapping[str, str]) -> int:
        """The platform's position in the store's list.

        A new one is added, with a warning if it differs from earlier ones.
        """
        platforms = self.manifest.platforms
        if platform not in platforms:
            known = {key: value for each in platforms for key, value in each.items()}  # only some name an engine
            known.pop("lanes", None)  # each program has its own
            if changes := [
                f"{key} {known[key]} -> {now}" for key, now in platform.items() if known.get(key, now) != now
            ]:
                warnings.warn(
                    f"these trials run on other versions or devices than earlier ones ({', '.join(changes)}). "
                    "They are as valid, but their last bits may differ. The store records which ran where.",
                    MppilabWarning,
                    stacklevel=2,
                )
            self._amend(platforms=(*platforms, platform))
        return self.manifest.platforms.index(platform)

    def record_stops(self, stops: Mapping[int, int], verdicts: Mapping[int, Verdict]) -> None:
        """Stores the count of trials at which each point stopped, and its verdict if it has one, by its number."""
        self._amend(stops=dict(stops), verdicts=dict(verdicts))

    def record_choices(self, choices: Mapping[int, Choice]) -> None:
        """Stores what tuning chose, by the number of each point.

        A choice must be durable before any of its trials is.
        """
        study = self.manifest.study
        points = (point.tuned(choices[i]) if i in choices else point for i, point in enumerate(study.points))
        self._amend(study=replace(study, points=tuple(points)))

    def _amend(self, **fields: Any) -> None:
        with self._changing:
            if any(getattr(self.manifest, name) != value for name, value in fields.items()):
                self._change(replace(self.manifest, **fields), ROOT, SPARE_ROOT)

    def _change(self, manifest: Manifest, *keys: str) -> None:
        """Commits the manifest in today's format, once the files that it names are durable."""
        files, stored = manifest.study.files, self._manifest.separate_files.digests.values() if self._manifest else ()
        stored_files.write_copies(self.backend, files, stored_files.new_copies(files, set(stored)))
        self._commit(replace(manifest, older_root=None), *keys)

    def _commit(self, manifest: Manifest, *keys: str) -> None:
        for key in keys:
            self.backend.put(key, encoded(manifest.documents[key]))
            self.backend.sync()
        self._manifest = manifest

    def _create(self, study: Study) -> None:
        """Creates the store.

        The spare root comes before the arrays, to claim the folder, and the real one last, for other readers.
        """
        self._change(Manifest(study), SPARE_ROOT)
        write_blank_marks(self.backend, self.manifest.layout, self.manifest.layout.done.chunks())
        self._describe(self.reader())

    def _describe(self, store: Store) -> None:
        wrong = wrong_descriptions(store)
        root = wrong.pop(ROOT, None)
        self.backend.each(lambda key: self.backend.put(key, wrong[key]), wrong)
        self.backend.sync()
        if root:
            self._commit(self.manifest, ROOT)

    def _mend_files(self, asked: Study) -> None:
        damaged = stored_files.damaged_copies(self.backend, self.manifest.separate_files)
        stored_files.write_copies(self.backend, self.manifest.study.files.joined(asked.files), damaged)

    def _mend(self) -> Survey:
        """Gives up the trials in damaged chunks, and finishes whatever an earlier writer left half done."""
        store, layout = self.reader(), self.manifest.layout
        found = survey(store, check_data=True)
        write_blank_marks(self.backend, layout, [each for each in layout.done.chunks() if store.marks(each) is None])
        lost = [(store.study.points[loss.point], *span) for loss in found.losses for span in loss.trials]
        set_marks(self.backend, layout, lost, False)
        if lost and self.manifest.platforms:
            keys = list(dict.fromkeys(loss.key for loss in found.losses))
            message = f"{len(keys)} damaged file(s), such as {keys[0]}: their trials will be computed again."
            warnings.warn(message, MppilabWarning, stacklevel=2)
        self._paths.mend()
        self._describe(store)
        self._delete_leftovers()
        return found

    def _delete_leftovers(self) -> None:
        """Deletes the other generation's chunks, unfinished files, and ended searches' journals.

        The user's files stay.
        """
        layout = self.manifest.layout
        other = re.compile(r"c(\.\d+)+" if layout.separator == "/" else r"c(/\d+)+")
        arrays, retired = layout.arrays.keys(), set(self.manifest.retired) - layout.arrays.keys()
        under_way = {journal.key_of(point) for point in self.manifest.study.points if point.awaits_tuning}

        def is_leftover(key: str) -> bool:
            name, _, rest = key.partition("/")
            if key.startswith((f"{stored_files.FOLDER}/", f"{point_files.FOLDER}/")):
                return key.endswith(UNFINISHED)
            if key.startswith(f"{journal.FOLDER}/"):
                return key not in under_way
            if name in arrays:
                return rest.endswith(UNFINISHED) or other.fullmatch(rest) is not None
            return name in retired or key in (ROOT + UNFINISHED, SPARE_ROOT + UNFINISHED)

        self.backend.each(self.backend.delete, list(filter(is_leftover, self.backend.listing())))
        self.backend.sync()

    def _grow(self, growth: Growth) -> None:
        """Writes all that the larger study needs beside the old files, and then switches the root to it."""
        old = self.reader()
        moved = {
            point.index: growth.study.points[number].index
            for point, number in zip(old.study.points, growth.stored, strict=True)
        }
        doubts = {moved[index]: found for index, found in self.manifest.doubts.items()}
        new = replace(self.manifest, study=growth.study, stops={}, verdicts={}, doubts=doubts)
        if in_place := new.layout.holds_same_chunks(old.layout):
            blank = set(new.layout.done.chunks()) - set(old.layout.done.chunks())
        else:
            retired = sorted({*new.retired, *old.layout.arrays} - new.layout.arrays.keys())
            new = replace(new, generation=new.generation + 1, retired=tuple(retired))
            blank = set(new.layout.done.chunks())
        for array, chunk, values in new.layout.coordinate_chunks():
            self.backend.put(array.key(chunk), array.encode(values))
        write_blank_marks(self.backend, new.layout, sorted(blank))
        if not in_place:
            for pieces in _batches(old, growth):
                write_pieces(self.backend, new.layout, pieces)
        self._change(new, ROOT)
        self._describe(self.reader())
        self._delete_leftovers()


def _batches(old: Store, growth: Growth) -> Iterator[list[Piece]]:
    names = {name: name for name in old.layout.variables if name != "done"}
    draws = {each.long_name: each.name for each in growth.study.draws}
    names |= {each.name: draws[each.long_name] for each in old.study.draws}  # a new axis may have taken one's name
    pieces, size = [], 0
    for point, number in zip(old.study.points, growth.stored, strict=True):
        for trials, values in old.rows(point, list(names)):
            present = np.zeros(trials[-1] - trials[0] + 1, bool)
            present[trials - trials[0]] = True
            taken = 0
            for start, stop in ranges.runs(present, trials[0]):
                rows = {names[name]: array[taken : taken + stop - start] for name, array in values.items()}
                pieces.append(Piece(growth.study.points[number], start, rows))
                taken += stop - start
            size += sum(array.nbytes + 500 for array in values.values())
            if size > _COPIED_BYTES:
                yield pieces
                pieces, size = [], 0
    yield pieces
