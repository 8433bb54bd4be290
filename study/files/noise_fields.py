"""A measured noise field, from a `.npy` or CSV file."""

import functools
import io
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mppilab.control.files.cells import is_number
from mppilab.control.files.tables import Block, find_block
from mppilab.study.errors import InputError
from mppilab.study.text import number, some_of

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_AS_NPY = "If these are all standard deviations, save them with numpy.save"


class _Reading(NamedTuple):
    values: np.ndarray
    place_of: Callable[[np.ndarray], str]  # names the place of a mask's first true entry, for a message
    origin: str = ""  # where in the file they stand


@functools.lru_cache(maxsize=8)
def read_field(name: str, content: bytes, coordinates: int, size: int) -> np.ndarray:
    """Reads a noise field as covariances, (*cells, d, d).

    The file holds a standard deviation for each cell, or a d × d covariance.
    """
    values, place_of, _ = _read(name, content, coordinates)
    are_deviations = values.ndim == coordinates
    if values.size == 0:
        raise InputError(f"{name} is empty. Give every cell a value")
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(f"{name} holds NaN or infinity, at {place_of(wrong)}. Give every cell a value")
    if (wrong := np.abs(values) > _LARGEST_FLOAT32 ** (0.5 if are_deviations else 1)).any():
        raise InputError(f"in {name}, the variance at {place_of(wrong)} overflows float32. Give the true value there")
    if are_deviations:
        if (values < 0).any():
            raise InputError(
                f"{name} holds a negative standard deviation, at {place_of(values < 0)}. "
                "Leave out coordinates, and codes for missing values"
            )
        return (values[..., None, None] ** 2 * np.eye(size)).astype(np.float32)
    if values.shape[coordinates:] != (size, size):
        raise InputError(
            f"{name} has shape {values.shape}. It needs one axis for each of the {coordinates} cell coordinates, "
            f"holding standard deviations, or two more axes holding {size} × {size} covariances"
        )
    lopsided = ~np.isclose(values, values.swapaxes(-1, -2), rtol=1e-5, atol=1e-9).all(axis=(-1, -2))
    if (wrong := lopsided | (np.linalg.eigvalsh(values)[..., 0] <= 0)).any():
        raise InputError(f"in {name}, the covariance at {place_of(wrong)} is not symmetric positive definite")
    return values.astype(np.float32)


def describe_field(name: str, content: bytes, coordinates: int) -> str:
    """What `read_field` takes from the file, for the user to check."""
    values, _, origin = _read(name, content, coordinates)
    cells, what = " × ".join(map(str, values.shape[:coordinates])), "standard deviations"
    if values.ndim > coordinates:
        values, what = np.einsum("...ii->...i", values), "covariances with variances"
    return f"{name}: {cells} cells, {what} from {values.min():.4g} to {values.max():.4g}{origin}"


def _read(name: str, content: bytes, coordinates: int) -> _Reading:
    reading = _array(name, content) if content.startswith(b"\x93NUMPY") else _table(name, content, coordinates)
    if coordinates == 1 and reading.values.ndim == 2 and 1 in reading.values.shape:
        return reading._replace(values=reading.values.ravel())
    return reading


def _array(name: str, content: bytes) -> _Reading:
    try:
        values = np.load(io.BytesIO(content), allow_pickle=False).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Write it with numpy.save") from None
    return _Reading(values, lambda mask: str(np.argwhere(mask)[0].tolist()))


def _table(name: str, content: bytes, coordinates: int) -> _Reading:
    try:
        block = find_block(name, content)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not block.row_labels and not _is_long_form(block) and _is_row_number(block.values):
        block = replace(block, values=block.values[:, 1:], columns=block.columns[1:], names=block.names[1:])
    if problem := _layout_problem(block, coordinates):
        raise InputError(f"{name} {problem}")
    origin = f", in {block.cell(0, 0)}:{block.cell(-1, -1)}"
    if skipped := list(map(str, block.skipped_lines)):
        origin += f"; {'lines' if skipped[1:] else 'line'} {some_of(skipped, 5, ', ')} skipped"
    return _Reading(
        block.values, lambda mask: f"cell {block.cell(*np.argwhere(mask.reshape(block.values.shape))[0])}", origin
    )


def _layout_problem(block: Block, coordinates: int) -> str:
    """Why these numbers may not be a grid with a row for each cell of the first coordinate."""
    if _is_long_form(block) or (coordinates == 1 and min(block.values.shape) == 2):
        return (
            "is in long form, with coordinates beside each value. Give the values alone, as a grid with a row "
            "for each cell of the first coordinate; pandas' pivot makes one"
        )
    if coordinates > 1 and re.match(r"p?y(?![a-z])", block.corner, re.IGNORECASE):
        return f"has a row for each {block.corner!r}. Transpose it: the rows are the cells of the first coordinate"
    for line, labels in (("row", block.row_labels), ("column", block.names)):
        places = [number(label.replace(",", ".")) for label in labels if is_number(label)]
        if len(places) == len(labels) > 1 and (None in places or _even_step(np.array(places)) <= 0):
            return f"has {line} labels that do not rise in even steps. Sort the {line}s, and leave none out"
    for line, values, first, last in (
        ("row", block.values, block.cell(0, -1), block.cell(-1, 0)),
        ("column", block.values.T, block.cell(-1, 0), block.cell(0, -1)),
    ):
        if not (block.names if line == "row" else block.row_labels) and _starts_with_coordinates(values):
            return f"seems to have coordinates in the {line} {block.cell(0, 0)}:{first}. Delete it. {_AS_NPY}"
        if _ends_with_summary(values):
            return f"seems to have totals or means in the {line} {last}:{block.cell(-1, -1)}. Delete it. {_AS_NPY}"
    return ""


def _even_step(values: np.ndarray) -> float:
    """The step between evenly spaced values, or 0 if the steps differ by more than rounding."""
    steps = np.diff(values)
    return float(steps.mean()) if np.allclose(steps, steps.mean(), rtol=0.05, atol=0) else 0.0


def _is_row_number(values: np.ndarray) -> bool:
    first, others = values[:, 0], values[:, 1:]
    counts = first[0] in (0, 1) and len(first) > 2 and (np.diff(first) == 1).all()
    return bool(counts and others.size and np.mean(others % 1 != 0) > 0.5 and _even_step(others[:, 0]) < 0.5)


def _is_long_form(block: Block) -> bool:
    coordinate = r"(?:p?[xy]|[ij]|row|col(?:umn)?|lat(?:itude)?|lon(?:gitude)?)(?:[ _\[(].*)?"
    named = [bool(re.fullmatch(coordinate, each, re.IGNORECASE)) for each in (block.corner, *block.names) if each]
    if 2 <= sum(named) < len(named) and not any(re.search(r"\d", each) for each in block.names):
        return True
    rows, columns = block.values.shape
    if columns < 3 or rows < 4:
        return False
    # Two columns that list the places of a grid, each place once.
    for start in range(min(columns - 2, 2)):
        pairs = block.values[:, start : start + 2]
        counts = [len(np.unique(each)) for each in pairs.T]
        if len(np.unique(pairs, axis=0)) == rows >= 0.8 * counts[0] * counts[1] and min(counts) > 1:
            return True
    return False


def _starts_with_coordinates(values: np.ndarray) -> bool:
    """Whether the first row seems to hold coordinates and not values.

    It does if it runs one way, in round steps or on another scale than the rest. It may begin with a corner cell.
    """
    if min(values.shape) < 2:
        return False
    first, others = values[0, int(values.shape[1] > 3) :], values[1:]
    steps = np.diff(first) * np.sign(first[-1] - first[0])
    if len(first) == 2:
        return bool(steps[0] and not (first % 1).any() and (others % 1).all() and first.max() > others.max())
    is_ruled = np.ptp(steps) == 0 < steps[0] and steps[0] % 0.25 == 0 and (others % 0.25).any()
    stands_out = steps.min() > 2 * np.median(np.abs(np.diff(others[0]))) and np.abs(first).max() > 2 * np.median(others)
    return bool(stands_out or (is_ruled and not _even_step(others[0])))


def _ends_with_summary(values: np.ndarray) -> bool:
    """Whether the last row seems to be the sum or the mean of the others.

    A typed field can be so by chance, as 0.1, 0.2, 0.3 is, so the evidence must be stronger than that.
    """
    others, last = values[:-1], values[-1]
    if len(others) < 2 or not last.any():
        return False
    varied = np.linalg.matrix_rank(others, tol=1e-3 * np.abs(others).max()) > 1 and len(np.unique(last)) > 1
    is_sum = np.allclose(last, others.sum(axis=0), rtol=0.03, atol=0) and (varied or len(others) > 3)
    is_mean = np.allclose(last, others.mean(axis=0), rtol=0.005, atol=0) and varied
    return bool(is_sum or (is_mean and not np.allclose(others, last, rtol=0.05)))
