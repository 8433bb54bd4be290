"""The runs of a CSV file, found among the titles, units and totals that people save with them."""

import csv
import re
from collections.abc import Iterator, Sequence

from mppilab.control.files.cells import SEPARATORS, SUMMARY, Row, decimal_mark_of, is_number, is_word
from mppilab.study.errors import InputError
from mppilab.study.importing.sheet import Column, Sheet, loosely, name_and_units, tidy_cell
from mppilab.study.text import counted

_STATISTIC = re.compile(r"median|std\.?(?: ?dev\.?)?|stdev|sd|min|max|count", re.IGNORECASE)
_LINES_SAMPLED = 200


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    if separator in " |":
        lines = [" ".join(line.split()).strip("| ") + "\n" for line in lines]
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        if any(cells := [tidy_cell(cell) for cell in cells]) and not re.fullmatch(r"[-:=]{3,}", "".join(cells)):
            yield Row(line, cells, bool(re.match(r"(?:#|%|//)(?:\s|$)|#[a-z#]", cells[0])))
        line = reader.line_num + 1


def _width(row: Row) -> int:
    return max(position for position, cell in enumerate(row.cells, 1) if cell)


def _header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """The position of the header among the rows, or None.

    It is the first row of words that names the most `wanted` columns, and then the most columns of all.
    """

    def merit(row: Row) -> tuple[int, int]:
        names = {cell for cell in row.cells if is_word(cell)}
        return len({*map(loosely, wanted)} & {*map(loosely, names)}), len(names)

    worded = [i for i, row in enumerate(rows[:_LINES_SAMPLED]) if not any(map(is_number, row.cells[:2]))]
    numbered = (i for i, row in enumerate(rows) if not row.commented and sum(map(is_number, row.cells)) > 1)
    last = len(rows) if wanted else next(numbered, len(rows))
    return max((i for i in worded if i < last), key=lambda i: merit(rows[i]), default=None)


def _separator(lines: Sequence[str], wanted: Sequence[str]) -> str:
    """The separator that splits the most rows into as many cells as their header has."""

    def merit(separator: str) -> tuple[bool, int]:
        rows = list(_rows(lines[:_LINES_SAMPLED], separator))
        if (header := _header(rows, wanted)) is None or _width(rows[header]) < 2:
            return False, 0
        has_wanted = {*map(loosely, wanted)} <= {*map(loosely, rows[header].cells)}
        return has_wanted, sum(len(row.cells) == len(rows[header].cells) for row in rows[header + 1 :])

    best = max(SEPARATORS, key=merit)
    return best if any(merit(best)) and (wanted or best != " ") else ";"


def _is_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row gives the columns' units: it has words above numbers, and neither a number nor a run's label."""
    cells = {(i, cell) for each in below[:_LINES_SAMPLED] for i, cell in enumerate(each.cells) if cell}
    if any(map(is_number, row.cells)) or cells & set(enumerate(row.cells)):
        return False
    return any(is_number(cell) and i < len(row.cells) and is_word(row.cells[i]) for i, cell in cells)


def _without_footer(rows: list[Row]) -> list[Row]:
    """Drops the totals and remarks from the end. They begin with a word that no run has in that column."""
    while len(rows) > 1:
        position, first = next((i, cell) for i, cell in enumerate(rows[-1].cells) if cell)
        is_remark = is_word(first) and sum(map(bool, rows[-1].cells)) == 1 and sum(map(bool, rows[0].cells)) > 1
        is_total = SUMMARY.fullmatch(first) or _STATISTIC.fullmatch(first)
        if not (is_remark or is_total) or any(row.cells[position : position + 1] == [first] for row in rows[:-1]):
            break
        rows = rows[:-1]
    return rows


def _check_widths(name: str, header: Row, rows: Sequence[Row]) -> None:
    """Raises InputError for a row with too many or too few cells, which would put numbers under the wrong heading."""
    for row in rows:
        if _width(row) > len(header.cells) or len(row.cells) < min(_width(header), len(rows[0].cells)):
            raise InputError(
                f"{name}:{row.line}: has {counted(len(row.cells), 'cell')}, and the header in line {header.line} has "
                f"{_width(header)}. Give each row a cell for each column, and quote a cell that holds the separator."
            )


def _without_headers(name: str, header: Row, rows: Sequence[Row]) -> list[Row]:
    """Drops comments, and the repeats of the header that are left when files are joined."""
    others = [row for row in rows if not row.commented and row.cells != header.cells]
    for row in others:
        if sorted(row.cells) == sorted(header.cells):
            raise InputError(f"{name}:{row.line}: names the columns in another order. Keep one header in the file.")
    return others


def _cell(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def from_text(name: str, text: str, wanted: Sequence[str]) -> Sheet:
    lines = [f"{line}\n" for line in text.split("\n")]
    rows = list(_rows(lines, separator := _separator(lines, wanted)))
    if (start := _header(rows, wanted)) is None:
        raise InputError(f"{name} has no header. Name its columns in a first row, and give each run a row.")
    header = rows[start]
    body = _without_headers(name, header, rows[start + 1 :])
    units_row = body.pop(0) if body and _is_units(body[0], body[1:]) else Row(0, [])
    body = _without_footer(body)
    if all(len(row.cells) == len(header.cells) + 1 and row.cells[0] == str(i) for i, row in enumerate(body, 1)):
        header = header._replace(cells=["", *header.cells])  # R leaves out the heading of its row names
    _check_widths(name, header, body)
    columns = []
    for position, heading in enumerate(header.cells):
        title, units = name_and_units(heading)
        units = units or _cell(units_row, position).strip("()[]")
        columns.append(Column(position, title, units, [_cell(row, position) for row in body]))
    sheet = Sheet(name, columns, [row.line for row in body])
    sheet.skipped_lines = sorted({row.line for row in rows} - {header.line, *sheet.lines})
    sheet.decimal_mark = _decimal_mark(sheet, separator, wanted)
    return sheet


def _decimal_mark(sheet: Sheet, separator: str, labelling: Sequence[str]) -> str:
    """The sheet's decimal mark, judged by its results alone.

    A label or a remark such as 1,2 would otherwise turn 9.755 into thousands.
    """
    first_places: dict[str, tuple[int, int]] = {}
    for column in sheet.columns:
        cells = set(column.cells)
        is_text = sum(map(is_word, cells)) >= len(cells) / 2
        if not is_text and loosely(column.name) not in map(loosely, labelling):
            places = [(line, column.position) for line in sheet.lines]
            first_places |= dict(zip(column.cells[::-1], places[::-1], strict=True))
    return decimal_mark_of(sheet.name, {place: cell for cell, place in first_places.items()}, separator)
