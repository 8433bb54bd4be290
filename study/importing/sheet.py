"""A CSV or Parquet file as named columns, found among the titles, units and totals that people save with them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mppilab.control.files.cells import SEPARATORS, SUMMARY, Row, cell_name, decimal_mark_of, is_number, is_word
from mppilab.control.files.text import FULL_WIDTH, binary_kind
from mppilab.study.errors import InputError, suggestion, warn
from mppilab.study.text import counted, decode, some_of

_UNITS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")
_STATISTIC = re.compile(r"median|std\.?(?: ?dev\.?)?|stdev|sd|min|max|count", re.IGNORECASE)
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_LINES_SAMPLED = 200


class Column(NamedTuple):
    position: int
    name: str
    units: str
    cells: Sequence[Any]  # text, or in Parquet also vectors


@dataclass
class Sheet:
    name: str
    columns: list[Column]
    lines: Sequence[int]  # of each row
    decimal_mark: str = "."
    is_text: bool = True
    skipped_lines: list[int] = field(default_factory=list)

    def find(self, name: str) -> Column:
        exact = [each for each in self.columns if each.name == name]
        if found := exact or [each for each in self.columns if _loosely(each.name) == _loosely(name)]:
            return found[0]
        known = [each.name for each in self.columns if each.name]
        raise InputError(f"{self.name} has no column {name!r}. {suggestion(name, known[:40])}")

    def place(self, row: int) -> str:
        return f"{'line' if self.is_text else 'row'} {self.lines[row]}"

    def refusal(self, column: Column, row: int, problem: str) -> InputError:
        if self.is_text:
            cell = cell_name(self.lines[row], column.position)
            return InputError(f"{self.name}:{self.lines[row]}: {column.name} in cell {cell} {problem}.")
        return InputError(f"{self.name}: {column.name} in {self.place(row)} {problem}.")


def _name_and_units(heading: str) -> tuple[str, str]:
    found = _UNITS.fullmatch(heading := re.sub(r"^[#%]\s*(?=.)", "", heading))
    return (found[1], found[2].strip()) if found else (heading, "")


def _loosely(heading: str) -> str:
    return re.sub(r"[\W_]+", "", _name_and_units(_tidy(heading))[0]).casefold()


def _tidy(cell: str) -> str:
    cell = FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), _COLOUR_CODE.sub("", cell))
    cell = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").split())
    kept_as_text = re.fullmatch(r"""="(.*)"|'([^']*)'?""", cell)  # as spreadsheets guard a cell
    return kept_as_text[kept_as_text.lastindex or 0] if kept_as_text else cell


def _text(name: str, content: bytes) -> str:
    """In one code page no two labels become alike, whichever it really was."""
    try:
        return decode(content, name)
    except InputError:
        if binary_kind(content) or b"\0" in content:
            raise
    warn([f"{name} is not UTF-8, and is read as Windows-1252. If its accents look wrong, save it as UTF-8."])
    return decode(content.decode("cp1252", "backslashreplace").encode(), name)


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator in " |":
        lines = [" ".join(line.split()).strip("| ") + "\n" for line in lines]
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        if any(cells := [_tidy(cell) for cell in cells]) and not re.fullmatch(r"[-:=]{3,}", "".join(cells)):
            yield Row(line, cells, bool(re.match(r"(?:#|%|//)(?:\s|$)|#[a-z#]", cells[0])))
        line = reader.line_num + 1


def _width(row: Row) -> int:
    return max(position for position, cell in enumerate(row.cells, 1) if cell)


def _header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """The first of the rows of words that name the most columns, and among them the `wanted` ones if any does."""

    def merit(row: Row) -> tuple[int, int]:
        names = {cell for cell in row.cells if is_word(cell)}
        return len({*map(_loosely, wanted)} & {*map(_loosely, names)}), len(names)

    worded = [i for i, row in enumerate(rows[:_LINES_SAMPLED]) if not any(map(is_number, row.cells[:2]))]
    numbered = (i for i, row in enumerate(rows) if not row.commented and sum(map(is_number, row.cells)) > 1)
    last = len(rows) if wanted else next(numbered, len(rows))
    return max((i for i in worded if i < last), key=lambda i: merit(rows[i]), default=None)


def _separator(lines: Sequence[str], wanted: Sequence[str]) -> str:
    """The one that parts the most rows into as many cells as their header."""

    def merit(separator: str) -> tuple[bool, int]:
        rows = list(_rows(lines[:_LINES_SAMPLED], separator))
        if (header := _header(rows, wanted)) is None or _width(rows[header]) < 2:
            return False, 0
        has_wanted = {*map(_loosely, wanted)} <= {*map(_loosely, rows[header].cells)}
        return has_wanted, sum(len(row.cells) == len(rows[header].cells) for row in rows[header + 1 :])

    best = max(SEPARATORS, key=merit)
    return best if any(merit(best)) and (wanted or best != " ") else ";"


def _is_units(row: Row, below: Sequence[Row]) -> bool:
    """It has words above numbers, and neither a number nor a label that runs have."""
    cells = {(i, cell) for each in below[:_LINES_SAMPLED] for i, cell in enumerate(each.cells) if cell}
    if any(map(is_number, row.cells)) or cells & set(enumerate(row.cells)):
        return False
    return any(is_number(cell) and i < len(row.cells) and is_word(row.cells[i]) for i, cell in cells)


def _without_footer(rows: list[Row]) -> list[Row]:
    """Totals and remarks begin with words that no run has there."""
    while len(rows) > 1:
        position, first = next((i, cell) for i, cell in enumerate(rows[-1].cells) if cell)
        is_remark = is_word(first) and sum(map(bool, rows[-1].cells)) == 1 and sum(map(bool, rows[0].cells)) > 1
        is_total = SUMMARY.fullmatch(first) or _STATISTIC.fullmatch(first)
        if not (is_remark or is_total) or any(row.cells[position : position + 1] == [first] for row in rows[:-1]):
            break
        rows = rows[:-1]
    return rows


def _check_widths(name: str, header: Row, rows: Sequence[Row]) -> None:
    """Cells under the wrong heading would be wrong numbers."""
    for row in rows:
        if _width(row) > len(header.cells) or len(row.cells) < min(_width(header), len(rows[0].cells)):
            raise InputError(
                f"{name}:{row.line}: has {counted(len(row.cells), 'cell')}, and the header in line {header.line} has "
                f"{_width(header)}. Give each row a cell for each column, and quote a cell that holds the separator."
            )


def _from_text(name: str, text: str, wanted: Sequence[str]) -> Sheet:
    lines = [f"{line}\n" for line in text.split("\n")]
    rows = list(_rows(lines, separator := _separator(lines, wanted)))
    if (start := _header(rows, wanted)) is None:
        raise InputError(f"{name} has no header. Name its columns in a first row, and give each run a row.")
    header, headings = rows[start], [_loosely(cell) for cell in rows[start].cells]
    body = [row for row in rows[start + 1 :] if not row.commented and row.cells[:2] != header.cells[:2]]
    for row in rows[start + 1 :]:
        if (
            row.cells != header.cells
            and len(row.cells) > 1
            and {*map(str.casefold, row.cells)} == {*map(str.casefold, header.cells)}
        ):
            raise InputError(f"{name}:{row.line}: names the columns in another order. Keep one header in the file.")
    units = body.pop(0).cells if body and _is_units(body[0], body[1:]) else []
    body = _without_footer(body)
    if body and all(len(row.cells) == len(headings) + 1 and row.cells[0] == str(i) for i, row in enumerate(body, 1)):
        header = header._replace(cells=["", *header.cells])  # R leaves out the heading of its row names
    _check_widths(name, header, body)
    columns = []
    for position, heading in enumerate(header.cells):
        title, own_units = _name_and_units(heading)
        cells = [row.cells[position] if position < len(row.cells) else "" for row in body]
        columns.append(
            Column(position, title, own_units or "".join(units[position : position + 1]).strip("()[]"), cells)
        )
    sheet = Sheet(name, columns, [row.line for row in body])
    sheet.skipped_lines = sorted({row.line for row in rows} - {header.line, *sheet.lines})
    sheet.decimal_mark = _decimal_mark(sheet, separator, wanted)
    return sheet


def _decimal_mark(sheet: Sheet, separator: str, labelling: Sequence[str]) -> str:
    """Only results decide, since a label or a remark such as 1,2 would turn 9.755 into thousands."""
    first_places = {}
    for column in sheet.columns:
        cells = set(column.cells)
        is_text = sum(map(is_word, cells)) >= len(cells) / 2
        if not is_text and _loosely(column.name) not in map(_loosely, labelling):
            places = [(line, column.position) for line in sheet.lines]
            first_places |= dict(zip(column.cells[::-1], places[::-1], strict=True))
    return decimal_mark_of(sheet.name, {place: cell for cell, place in first_places.items()}, separator)


def _parquet_cell(value: Any) -> Any:
    if isinstance(value, list) and all(each is None or isinstance(each, int | float) for each in value):
        return np.array(value, float)
    return "" if value is None else _tidy(str(value))


def _from_parquet(name: str, content: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(io.BytesIO(content)).read().flatten()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    columns = [
        Column(position, *_name_and_units(_tidy(heading)), [_parquet_cell(value) for value in values.to_pylist()])
        for position, (heading, values) in enumerate(zip(table.column_names, table.columns, strict=True))
    ]
    return Sheet(name, columns, range(1, table.num_rows + 1), is_text=False)


def read_sheet(name: str, content: bytes, wanted: Sequence[str]) -> Sheet:
    """`wanted` are the names of columns that the header should have."""
    try:
        sheet = (
            _from_parquet(name, content) if content[:4] == b"PAR1" else _from_text(name, _text(name, content), wanted)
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
