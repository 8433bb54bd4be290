"""Writes a file's runs to a store."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mppilab.study import limits, ranges
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError, warn
from mppilab.study.importing.columns import Measured, results_of
from mppilab.study.importing.groups import Groups, groups_of
from mppilab.study.importing.reading import read_sheet
from mppilab.study.importing.sheet import Column, Sheet
from mppilab.study.kinds.imported import Imported, ImportedSettings, Origin
from mppilab.study.kinds.plain.results import FAILED, NO_OUTCOME, OUTCOME, TRIAL_NAME
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.results import status
from mppilab.study.store.writer import writing
from mppilab.study.stored_size import check_size
from mppilab.study.text import some_of
from mppilab.study.variables import COMPUTED_BY

_NAMES_A_RUN = re.compile(r"(?:trial|run|seed|rep|repeat|repetition|replicate|episode)(?:[ _]?(?:id|no|number|seed))?")
_NAMES_A_ROW = re.compile(r"|unnamed: ?\d+|index|idx|id|row|no\.?|#|__index_level_\d+__|computed_by")
_MOST_NAMED = 12


def _counts_rows(column: Column) -> bool:
    """Whether the column holds only digits or blanks, like the index that pandas writes under an empty heading."""
    return all(isinstance(cell, str) and (cell.isdigit() or not cell) for cell in column.cells)


def _is_blank(measured: Measured) -> np.ndarray:
    if measured.variable == OUTCOME:
        return measured.values == NO_OUTCOME
    return np.isnan(measured.values).reshape(len(measured.values), -1).all(axis=1)


def _with_failures(found: list[Measured]) -> list[Measured]:
    """The results, with `failed` as the last. A run has failed if the file says so, or if it has no result at all."""
    results = [each for each in found if each.variable != FAILED]
    said = [each.values == 1 for each in found if each.variable == FAILED]
    blank = [np.all([_is_blank(each) for each in results], axis=0)] if results else []
    return [*results, Measured(FAILED, np.any([*said, *blank], axis=0).astype(FAILED.dtype))]


def _results(sheet: Sheet, used: Sequence[Column], groups: Groups) -> list[Measured]:
    found: dict[str, Measured] = {}
    unstored = []
    for column in (each for each in sheet.columns if each.position not in {own.position for own in used}):
        if not column.name and not _counts_rows(column):
            warn([f"column {column.position + 1} has no heading, and is not stored."])
        if _NAMES_A_ROW.fullmatch(column.name.lower()):
            continue
        if _NAMES_A_RUN.fullmatch(column.name.lower()):
            if not groups.trial_names and len(set(column.cells)) < len(column.cells):
                warn([f"if runs with one {column.name} met the same conditions, --trial {column.name} pairs them."])
            continue
        results = list(results_of(sheet, column, {axis.dim for axis in groups.axes}))
        unstored += [] if results else [column.name]
        for each in results:
            if found.setdefault(each.variable.name, each) is not each:
                raise InputError(f"two columns would both be stored as {each.variable.name}. Rename {column.name!r}.")
    if not found:
        raise InputError(f"{sheet.name} has no column of results. Give each run a number, or true or false.")
    if unstored:
        warn([f"text or empty, and not stored: {some_of(unstored, _MOST_NAMED, ', ')}. --axis groups by a column."])
    return _with_failures(list(found.values()))


def _study(origin: Origin, groups: Groups, results: Sequence[Measured]) -> Study:
    if len(groups.rows) > limits.POINTS:
        raise InputError(f"the axes make more than {limits.POINTS:,} groups. Name only columns of labels as --axis.")
    points = tuple(
        Point(index, ImportedSettings.of(origin, len(rows), len(groups.lacking.get(index, ()))), max(rows) + 1)
        for index, rows in sorted(groups.rows.items())
    )
    variables = (*([TRIAL_NAME] if groups.trial_names else []), *(each.variable for each in results))
    check_size(study := Study(Path(origin.file).stem, Imported.name, groups.axes, points, variables))
    return study


def _pieces(study: Study, groups: Groups, results: Sequence[Measured], platform: int) -> Iterator[Piece]:
    for point in study.points:
        rows = groups.rows[point.index]
        for first, stop in ranges.merged((trial, trial + 1) for trial in rows):
            chosen = [rows[trial] for trial in range(first, stop)]
            values = {each.variable.name: each.values[chosen] for each in results}
            values[COMPUTED_BY.name] = np.full(len(chosen), platform)
            values[TRIAL_NAME.name] = np.array(groups.trial_names[first:stop], object)
            yield Piece(point, first, values)


def import_results(
    file: str | os.PathLike[str], store: Location, *, axes: str | Sequence[str] = (), trial: str | None = None
) -> pd.DataFrame:
    """Makes a store from results that were computed elsewhere, as `mppilab import` does.

    Each column of numbers, or of true and false, becomes a metric.

    Args:
        file: A CSV or Parquet file with a header, and a row for each run.
        store: The new store's folder, or s3://bucket/prefix.
        axes: The column or columns whose labels tell the groups apart.
        trial: The column that pairs the runs: those with the same value in it met the same conditions. Without it, the
            groups are compared unpaired.

    Returns:
        The store's `status`. Its `attrs` also name the stored `results`, and the column that it is `paired_by`.

    Raises:
        InputError: If the file cannot be read, a column is missing or mixes text with numbers, a group has a trial
            twice, or the store holds other results.

    Example:
        >>> import pandas as pd
        >>> from mppilab import study
        >>> runs = pd.DataFrame({"planner": ["pid"] * 50 + ["mpc"] * 50, "seed": [*range(50), *range(50)]})
        >>> runs["crashed"] = runs.seed < runs.planner.map({"pid": 20, "mpc": 5})
        >>> runs.to_csv("runs.csv", index=False)
        >>> study.import_results("runs.csv", "runs.zarr", axes="planner", trial="seed")
          planner  done  missing
        0     pid    50        0
        1     mpc    50        0
    """
    try:
        content = (path := Path(file).expanduser()).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}. Name a CSV or Parquet file.") from None
    names = [axes] if isinstance(axes, str) else list(axes)
    sheet = read_sheet(path.name, content, wanted := [*names, *([] if trial is None else [trial])])
    used = [sheet.find(name) for name in wanted]
    if len({each.position for each in used}) < len(used):
        raise InputError("one column is named twice. Give each to one --axis, or to --trial.")
    axis_columns, trial_column = used[: len(names)], None if trial is None else used[-1]
    groups = groups_of(sheet, axis_columns, trial_column)
    results = _results(sheet, used, groups)
    digest = hashlib.sha256(content).hexdigest()
    origin = Origin(path.name, digest, [each.name for each in axis_columns], trial_column.name if trial_column else "")
    study = _study(origin, groups, results)
    with writing(backend := open_backend(store)) as writer:
        if writer.holds_study and writer.manifest.study != study:
            raise InputError(f"{backend.location} holds other results, which are left alone. Use a new --store.")
        writer.prepare(study)
        platform = writer.platform_number({"file": origin.file, "sha256": origin.sha256})
        writer.write(list(_pieces(study, groups, results, platform)))
    frame = status(store)
    frame.attrs.update(paired_by=origin.trial, results=[each.variable.name for each in results])
    return frame
