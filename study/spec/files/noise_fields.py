"""A measured noise field, from a `.npy` or CSV file."""

import csv
import functools
import io
import math
import re

import numpy as np

from mppilab.study.errors import InputError
from mppilab.study.text import decode, number


@functools.lru_cache(maxsize=8)
def read_field(name: str, content: bytes, coordinates: int, size: int) -> np.ndarray:
    """(*cells, d, d). The file holds a standard deviation for each cell, or a d × d covariance."""
    values = _array(name, content) if content.startswith(b"\x93NUMPY") else _table(name, decode(content, name))
    if coordinates == 1 and values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"{name} is empty or holds NaN or infinity. Give every cell a value")
    if values.ndim == coordinates:
        if (values < 0).any():
            raise InputError(f"{name} holds a negative standard deviation, at {_first(values < 0)}")
        return (values[..., None, None] ** 2 * np.eye(size)).astype(np.float32)
    if values.shape[coordinates:] != (size, size):
        raise InputError(
            f"{name} has shape {values.shape}. It needs one axis for each of the {coordinates} cell coordinates, "
            f"holding standard deviations, or two more axes holding {size} × {size} covariances"
        )
    lopsided = ~np.isclose(values, values.swapaxes(-1, -2), rtol=1e-5, atol=1e-9).all(axis=(-1, -2))
    if (wrong := lopsided | (np.linalg.eigvalsh(values)[..., 0] <= 0)).any():
        raise InputError(f"in {name}, the covariance at {_first(wrong)} is not symmetric positive definite")
    return values.astype(np.float32)


def _first(mask: np.ndarray) -> list[int]:
    return np.argwhere(mask)[0].tolist()


def _array(name: str, content: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(content), allow_pickle=False).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Write it with numpy.save") from None


def _table(name: str, text: str) -> np.ndarray:
    """Titles, headers and row labels are passed over. With semicolons or tabs, 0,5 is a half."""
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
