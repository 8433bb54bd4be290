"""A delimited text file as rows of cells, and those cells as numbers."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.control.files.text import decode, number

SEPARATORS = (";", "\t", "|", ",", " ")
_SPREADSHEET_ERROR = r"#(?:N/?[ABDV]|[^\W_a-z]{3,}(?:/0)?[!?])"
_MISSING = re.compile(rf"{_SPREADSHEET_ERROR}|#+|[-–—?.]+|(?i:[-+]?(?:nan|inf|infinity)|<?n/?a>?|null|none|missing)|")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{groups}'’\s]\d{{3}})+(?:[{decimal}]\d*)?"
_GROUPED_BY_DECIMAL_MARK = {
    ".": re.compile(_GROUPED.format(groups=",", decimal=".")),
    ",": re.compile(_GROUPED.format(groups=".", decimal=",")),
}
SUMMARY = re.compile(r"(?:(?:grand|row|column) )?(?:totals?|sums?|mean|average|avg|all|summe|gesamt):?", re.IGNORECASE)
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


class Row(NamedTuple):
    line: int
    cells: list[str]
    commented: bool = False


def value_of(cell: str, decimal_mark: str) -> float | None:
    if _GROUPED_BY_DECIMAL_MARK[decimal_mark].fullmatch(cell):
        cell = "".join(each for each in cell if each.isdigit() or each in f"-{decimal_mark}")
    elif decimal_mark == "," and "." in cell:
        return None
    value = number(cell.replace(decimal_mark, "."))
    return None if value is None or math.isnan(value) else float(str(value))  # a long integer may be ∞


def is_number(cell: str) -> bool:
    return value_of(cell, ".") is not None or value_of(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor a mark for a missing one."""
    return not is_number(cell) and not _MISSING.fullmatch(cell)


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.strip(" |" if separator == "|" else " ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().removeprefix("'").removesuffix("'") for cell in cells]


def _separator(lines: Sequence[str]) -> str:
    """The separator that leaves the most digits in cells that are numbers."""
    sample = [line for line in lines if not line.lstrip().startswith("#")][-50:]

    def digits_read(separator: str) -> int:
        # 1,234.5 is two cells unless it is quoted or another separator is in use.
        rows = [_split(line, separator) for line in sample if separator in line.strip()]
        if separator == " ":  # a space may also just follow a comma, or come before a unit
            rows = [row for row in rows if not any("," in cell and not is_number(cell) for cell in row)]
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))

    counts = {separator: digits_read(separator) for separator in SEPARATORS}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else ","


def _row(position: int, line: str, separator: str) -> Row:
    """Splits a line into a row. A leading # makes it a comment, unless it begins a spreadsheet's error such as #N/A."""
    cells = _split(line, separator)
    if not line.lstrip().startswith("#"):
        return Row(position, _split(re.sub(r"(?<=\d)\s+#\s.*", "", line), separator))
    others = [cell for cell in cells[1:] if cell]
    is_error = re.fullmatch(r"#[^\s\d.+-]+", cells[0]) and others and all(map(is_number, others))
    if is_error or re.fullmatch(_SPREADSHEET_ERROR, cells[0]):
        return Row(position, cells)
    return Row(position, _split(line.lstrip().lstrip("#"), separator), commented=True)


def read_rows(name: str, content: bytes) -> tuple[list[Row], str]:
    """The rows that hold anything, and their separator."""
    # Digits are alike in every code page, so only a header's accents can be lost.
    text = decode(content, name, errors="replace").replace("\u200b", "")
    if "\0" in text:
        raise ValueError(f"{name} is a binary file, not text. Save the table as CSV.")
    lines = {i: line for i, line in enumerate(text.split("\n"), 1) if not re.fullmatch(r"[\s,;]*|[\s:|-]*\|-*", line)}
    try:
        separator = _separator(list(lines.values()))
        rows = [_row(position, line, separator) for position, line in lines.items()]
    except csv.Error as error:
        raise ValueError(f"{name} is not a table ({error}). Save it as CSV.") from None
    # A lone "" is how a missing value is written in a single column.
    return [row for row in rows if any(row.cells) or len(row.cells) == 1], separator


def cell_name(line: int, column: int) -> str:
    """A cell's name as a spreadsheet shows it, such as B3. `column` counts from 0."""
    letters, remaining = "", column + 1
    while remaining:
        remaining, letter = divmod(remaining - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{line}"


def decimal_mark_of(name: str, cells: dict[tuple[int, int], str], separator: str) -> str:
    with_commas = {place: cell for place, cell in cells.items() if "," in cell and is_number(cell)}
    if any(value_of(cell, ".") is None for cell in with_commas.values()):
        return ","
    if not with_commas or any(value_of(cell, ",") is None for cell in cells.values() if is_number(cell)):
        return "."
    if separator == ";":
        return ","
    place, cell = next(iter(with_commas.items()))
    raise ValueError(
        f"{name}:{place[0]}: {cell!r} in cell {cell_name(*place)} may have a decimal comma or a thousands separator. "
        "Write decimals with a point, and no separators."
    )


def numbers_in(name: str, rows: Sequence[Row], columns: Sequence[int], separator: str) -> np.ndarray:
    """Parses those columns of the rows into an array, (rows, columns). All cells must use one decimal mark."""
    cells = {(row.line, column): row.cells[column] for row in rows for column in columns}
    mark, values = decimal_mark_of(name, cells, separator), []
    for place, cell in cells.items():
        value = value_of(cell, mark)
        if value is not None and abs(value) <= _LARGEST_FLOAT32:
            values.append(value)
            continue
        if not cell:
            problem = f"cell {cell_name(*place)} is empty. Give every cell a number"
        elif value is not None:
            problem = f"{cell!r} in cell {cell_name(*place)} overflows float32. Correct it, or use larger units"
        elif is_number(cell):
            problem = f"{cell!r} in cell {cell_name(*place)} has a point, and others a decimal comma. Use one of them"
        else:
            problem = f"{cell!r} in cell {cell_name(*place)} is not a number. Give every cell a number"
        raise ValueError(f"{name}:{place[0]}: {problem}.")
    return np.reshape(values, (len(rows), len(columns)))
