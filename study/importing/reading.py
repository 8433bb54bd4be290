"""A CSV or Parquet file as a sheet."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppilab.control.files.text import binary_kind
from mppilab.study.errors import InputError, warn
from mppilab.study.importing.delimited import from_text
from mppilab.study.importing.sheet import Column, Sheet, name_and_units, tidy_cell
from mppilab.study.text import decode, some_of


def _text(name: str, content: bytes) -> str:
    """The file's text, read as Windows-1252 with a warning if it is not Unicode.

    Distinct labels stay distinct, whichever code page it really was.
    """
    try:
        return decode(content, name)
    except InputError:
        if binary_kind(content) or b"\0" in content:
            raise
    warn([f"{name} is not UTF-8, and is read as Windows-1252. If its accents look wrong, save it as UTF-8."])
    return decode(content.decode("cp1252", "backslashreplace").encode(), name)


def _parquet_cell(value: Any) -> Any:
    if isinstance(value, list) and all(each is None or isinstance(each, int | float) for each in value):
        return np.array(value, float)
    return "" if value is None else tidy_cell(str(value))


def _from_parquet(name: str, content: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(io.BytesIO(content)).read().flatten()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    columns = [
        Column(position, *name_and_units(tidy_cell(heading)), [_parquet_cell(value) for value in values.to_pylist()])
        for position, (heading, values) in enumerate(zip(table.column_names, table.columns, strict=True))
    ]
    return Sheet(name, columns, range(1, table.num_rows + 1), is_text=False)


def read_sheet(name: str, content: bytes, wanted: Sequence[str]) -> Sheet:
    """Reads a CSV or Parquet file's content. `wanted` are the names of columns that its header should have."""
    try:
        sheet = (
            _from_parquet(name, content) if content[:4] == b"PAR1" else from_text(name, _text(name, content), wanted)
        )
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Save it as CSV or Parquet.") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    if not len(sheet.lines):
        raise InputError(f"{name} has no runs below its header. Give each run a row.")
    names = [each.name for each in sheet.columns if each.name]
    if repeated := [each for each in names if names.count(each) > 1]:
        raise InputError(f"{name} has two columns named {repeated[0]}. Rename one.")
    if sheet.skipped_lines:
        lines = some_of([str(line) for line in sheet.skipped_lines], 8, ", ")
        warn([f"{name}: line(s) {lines} are no runs, and are left out."])
    return sheet
