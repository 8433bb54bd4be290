"""Version 1's reading of a noise field's CSV, frozen: its stored trials met that field, even where it was misread."""

import contextlib
import csv
import io
import math
import re
from typing import Any

import numpy as np

from mppilab.study.errors import InputError
from mppilab.study.files.noise_fields import read_field
from mppilab.study.kinds.closed_loop.settings import noise_files
from mppilab.study.text import decode, number


def files_as_read(sections: list[dict[str, Any]], contents: dict[str, bytes]) -> dict[str, bytes]:
    """A version-1 store's files, with each noise field as its trials met it."""
    environments = [each["environment"] for each in sections if "environment" in each]
    fields = {name: len(each["grid"]) for each in environments for name in noise_files(each["noise"]).values()}
    return contents | {name: as_it_was_read(name, contents[name], count) for name, count in fields.items()}


def as_it_was_read(name: str, content: bytes, coordinates: int) -> bytes:
    """The content itself if it still reads the same, and else a .npy file of what version 1 took from it."""
    if content.startswith(b"\x93NUMPY"):
        return content
    np.save(saved := io.BytesIO(), _table(name, decode(content, name)))
    with contextlib.suppress(InputError):
        if np.array_equal(
            read_field(name, content, coordinates, 1), read_field(name, saved.getvalue(), coordinates, 1)
        ):
            return content
    return saved.getvalue()


def _table(name: str, text: str) -> np.ndarray:
    """Parses the CSV as version 1 did.

    Titles, headers and row labels are passed over. With semicolons or tabs, 0,5 is a half.
    """
    lines = {i: line for i, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"') and line[0] != "#"}
    numeric = [line for line in reversed(lines.values()) if re.search(r"\d[\s\";,|]*$", line)][:2]
    separator = next((mark for line in numeric for mark in ";\t|," if mark in line), " ")
    rows = {
        i: [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))]
        for i, line in lines.items()
    }
    table: list[list[float]] = []
    labelled = False
    for i, cells in rows.items():
        while cells and not cells[-1]:
            cells.pop()
        values = [number(cell.replace(",", ".")) for cell in cells]
        if not table:
            # A header under an empty corner, as spreadsheets and pandas write it, or the column numbers.
            corner = not cells[0] and not labelled and None not in values[1:]
            counts = len(cells) > 2 and cells == [str(column) for column in range(len(cells))]
            labelled |= not cells[0] and len(cells) > 1 and (corner or set(values) == {None})
            if corner or counts or set(values) == {None}:
                continue
            labelled |= values[0] is None and cells[0][:1].isalpha()
        for cell, value in zip(cells[labelled:], values[labelled:], strict=True):
            if value is None or math.isnan(value):
                raise InputError(f"{name}:{i}: {cell!r} is not a number. Give every cell a standard deviation")
        table.append([float(value or 0) for value in values[labelled:]])
        if len(table[-1]) != len(table[0]):
            raise InputError(f"{name}:{i}: has {len(table[-1])} values, and the first row {len(table[0])}")
    return np.array(table)
