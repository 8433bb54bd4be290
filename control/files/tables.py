"""A table of numbers, found among the titles, headers, labels and totals that people save with it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mppilab.control.files.cells import SUMMARY, Row, cell_name, is_number, is_word, numbers_in, read_rows

_INDEX = re.compile(r"|unnamed: ?\d+|index|idx|id|row|no\.?|#", re.IGNORECASE)


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns), float64
    names: tuple[str, ...]  # the columns' headings; empty if there is no header


@dataclass(frozen=True)
class Block:
    """A table's numbers, and where they stand in the file."""

    values: np.ndarray
    lines: list[int]
    columns: list[int]
    names: tuple[str, ...]
    row_labels: tuple[str, ...]
    corner: str  # the heading of the row labels
    skipped_lines: list[int]

    def cell(self, row: int, column: int) -> str:
        return cell_name(self.lines[row], self.columns[column])


def read_table(path: Path) -> Table:
    r"""Reads the numbers of a CSV or other delimited text file.

    It finds the separator, the decimal mark and the encoding. It leaves out titles, row labels, totals and comments.

    Args:
        path: The file.

    Returns:
        A named tuple of `values`, (rows, columns) in float64, and `names`, the columns' headings. `names` is empty if
        the file has no header.

    Raises:
        ValueError: If the file cannot be read, or a cell is not a number. The message names the line and the cell.

    Example:
        >>> from pathlib import Path
        >>> from mppilab.control import read_table
        >>> _ = Path("gains.csv").write_text("speed;gain\n1;0,5\n2;0,8\n")
        >>> values, names = read_table("gains.csv")
        >>> names, values.tolist()
        (('speed', 'gain'), [[1.0, 0.5], [2.0, 0.8]])
    """
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}.") from None
    block = find_block(path.name, content)
    return Table(block.values, block.names)


def find_block(name: str, content: bytes) -> Block:
    rows, separator = read_rows(name, content)
    body = _body([row for row in rows if not row.commented])
    if not body:
        raise ValueError(f"{name} holds no table of numbers. Separate its values with commas, a row to a line.")
    above = [row for row in rows if row.line < body[0].line]
    width = max(len(row.cells) for row in [*above, *body])
    padded = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in body]
    columns = [column for column in range(width) if any(row.cells[column] for row in padded)]
    header = _header(above, columns, width, len(body[0].cells))
    if header is None and _is_numeric_header(name, padded, columns):
        header, padded, body = padded[0].cells, padded[1:], body[1:]
    if header:
        columns = [column for column in range(width) if column in columns or header[column]]
    has_labels = len(columns) > 1 and _are_labels([row.cells[columns[0]] for row in padded], header, columns[0])
    label_column, columns = columns[0], columns[has_labels:]
    while header and len(columns) > 1 and _is_aside(header[columns[-1]], [row.cells[columns[-1]] for row in padded]):
        columns = columns[:-1]
    _check_lengths(name, body, columns, separator)
    return Block(
        numbers_in(name, padded, columns, separator),
        [row.line for row in padded],
        columns,
        tuple(header[column] for column in columns) if header else (),
        tuple(row.cells[label_column] for row in padded) if has_labels else (),
        header[label_column] if header and has_labels else "",
        sorted({row.line for row in rows} - {row.line for row in padded}),
    )


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _body(rows: list[Row]) -> list[Row]:
    """The table's rows, without the titles, headers, totals and footnotes around them.

    A row of damaged values stays in, so that it is refused later.
    """
    numeric = [_filled(row) for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        return []
    typical = sorted(numeric, key=len)[len(numeric) // 2]
    labelled = sum(is_word(cells[0]) for cells in numeric if len(cells) == len(typical)) > len(numeric) / 2

    def is_prose(row: Row) -> bool:
        cells = _filled(row)
        if not cells or not is_word(cells[0]) or (len(typical) == 1 and re.match(r"[-+.]?\d", cells[0])):
            return False
        words = sum(map(is_word, cells))
        return words > max(len(cells) / 2, 1) or words == len(cells) or (not labelled and len(cells) != len(typical))

    def is_footer(row: Row) -> bool:
        cells = _filled(row)
        return bool(cells and SUMMARY.fullmatch(cells[0])) or (is_prose(row) and len(cells) != len(typical))

    start = next((i for i, row in enumerate(rows) if not is_prose(row)), len(rows))
    end = next((i for i in range(len(rows), start, -1) if not is_footer(rows[i - 1])), start)
    return rows[start:end]


def _header(above: Sequence[Row], columns: list[int], width: int, row_length: int) -> list[str] | None:
    """The row that names the columns, with a cell for each, or None. If names stand above units, it is the names."""
    found = None
    for row in reversed(above):
        # R leaves out the heading of its row names.
        lacks_corner = len(columns) > 2 and len(row.cells) == columns[-1] and all(row.cells)
        cells = ["", *row.cells] if lacks_corner else list(row.cells)
        cells += [""] * (width - len(cells))
        named = all(cells[column] for column in columns[len(columns) > 1 :]) and any(map(is_word, cells))
        is_remark = row.commented and (len(row.cells) > row_length or (found and len(set(found)) == len(found)))
        if not named or is_remark:
            break
        found = [re.sub(r"^[#%]\s*(?=.)", "", cell) for cell in cells]
    return found


def _counts_up(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _is_numeric_header(name: str, rows: Sequence[Row], columns: list[int]) -> bool:
    """Whether the first row labels the columns with numbers, as in a pivot table."""
    if len(rows) < 2:
        return False
    first, *others = ([row.cells[column] for column in columns] for row in rows)
    corner, side = first[0], [cells[0] for cells in others]
    across = first[1:-1] if SUMMARY.fullmatch(first[-1]) else first[1:]
    decimals = [not re.fullmatch(r"[-+]?\d+", cell) for cells in others for cell in cells[len(first) > 2 :]]
    mostly_decimals = sum(decimals) > len(decimals) / 2
    if is_number(corner):  # the column numbers alone, which no row of decimals is written as
        return _counts_up(first) and (mostly_decimals if len(first) > 2 else corner == "0" and all(decimals))
    if not across or not all(map(is_number, across)) or (corner and not is_word(corner)):
        return False
    if all(map(is_word, side)):
        return not corner or (_counts_up(across) and mostly_decimals)
    if not all(map(is_number, side)):
        return False
    whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in across + side)
    if whole or re.fullmatch(r"[^\W\d][^.,]*", corner):
        return True
    raise ValueError(
        f"{name}:{rows[0].line}: cell {cell_name(rows[0].line, columns[0])} holds no number. If a value is missing "
        "there, give it. If that row and column are labels, write a name in the cell, such as x."
    )


def _is_text(cell: str) -> bool:
    """Whether the cell is text. A number with a unit, such as 0.5 m, is not: it is a value, and will be refused."""
    return is_word(cell) and not re.fullmatch(r"\W*[\d.,]+[^\d]*", cell)


def _is_aside(heading: str, cells: Sequence[str]) -> bool:
    """Whether the column holds totals or remarks, and so is no part of the table."""
    return bool(SUMMARY.fullmatch(heading)) or (any(cells) and all(_is_text(cell) for cell in cells if cell))


def _are_labels(cells: Sequence[str], header: list[str] | None, column: int) -> bool:
    if header is None:
        return all(map(_is_text, cells))
    across = [cell for cell in header[column + 1 :] if cell and not SUMMARY.fullmatch(cell)]
    is_pivot = not is_number(header[column]) and all(map(is_number, across))
    return is_pivot or all(map(_is_text, cells)) or bool(_INDEX.fullmatch(header[column]))


def _check_lengths(name: str, rows: Sequence[Row], columns: list[int], separator: str) -> None:
    counts = [len(row.cells) - columns[0] for row in rows]
    for row, count in zip(rows, counts, strict=True):
        if len(row.cells) <= columns[-1] and count != max(counts):
            longest = rows[counts.index(max(counts))].line
            raise ValueError(
                f"{name}:{row.line}: has {max(count, 0)} values, and line {longest} has {max(counts)}. "
                "Give every row the same number, and keep one table in the file."
            )
    cells = [row.cells[columns[0] : columns[-1] + 1] for row in rows]
    if separator == "," and all(_are_split_decimals(each) for each in cells):
        wholes, fractions = ([cell for each in cells for cell in each[start::2]] for start in (0, 1))
        if (len(columns) > 2 and set(wholes) == {"0"}) or any(re.match(r"0\d", cell) for cell in fractions):
            raise ValueError(
                f"{name}:{rows[0].line}: commas seem to mark both decimals and columns. Write decimals with a point."
            )


def _are_split_decimals(cells: Sequence[str]) -> bool:
    return len(cells) % 2 == 0 and all(re.fullmatch(r"-?\d+", cell) for cell in cells)
