"""A frame as text, CSV, JSON, Markdown or LaTeX."""

import csv
import io
import json
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
from rich.cells import cell_len

from mppilab.analysis.text.escaping import for_markdown, for_spreadsheet
from mppilab.analysis.text.latex import for_latex, unknown_to_pdflatex
from mppilab.analysis.text.rounding import plain_number
from mppilab.analysis.text.table_layout import Sheet, sheets_of
from mppilab.study.errors import InputError, MppilabWarning, suggestion
from mppilab.study.text import one_line

WIDTH = 80
_GAP = 2
_NARROWEST_TEXT = 20


class _Heading(list[str]):
    """A row of one cell, which holds the labels that the rows below it share."""


def _widths(sheet: Sheet) -> list[int]:
    rows = [row for row in sheet.rows if not isinstance(row, _Heading)]
    return [max(map(cell_len, column)) for column in zip(sheet.header, *rows, strict=True)]


def _span(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def split_sheet(sheet: Sheet, width: int) -> list[Sheet]:
    """Splits a sheet into as many as it takes to fit the width, each with the key columns."""
    widths, keys = _widths(sheet), list(range(sheet.keys))
    groups = [keys.copy()]
    for column in range(sheet.keys, len(widths)):
        if len(groups[-1]) > sheet.keys and _span([widths[i] for i in (*groups[-1], column)]) > width:
            groups.append(keys.copy())
        groups[-1].append(column)
    return _with_columns(sheet, groups)


def _with_columns(sheet: Sheet, groups: list[list[int]]) -> list[Sheet]:
    return [
        replace(
            sheet,
            header=[sheet.header[i] for i in group],
            rows=[[row[i] for i in group] for row in sheet.rows],
            captions=sheet.captions if group is groups[-1] else [],
            seam=None,
        )
        for group in groups
    ]


def _under_headings(sheet: Sheet, columns: list[int]) -> Sheet:
    groups: dict[str, list[list[str]]] = {}
    for row in sheet.rows:
        heading = ", ".join(f"{sheet.header[i]} = {row[i]}" for i in columns)
        groups.setdefault(heading, []).append([cell for i, cell in enumerate(row) if i not in columns])
    rows = [row for heading, group in groups.items() for row in (_Heading([heading]), *group)]
    header = [name for i, name in enumerate(sheet.header) if i not in columns]
    return replace(sheet, header=header, rows=rows, keys=sheet.keys - len(columns))


def _fitted(sheet: Sheet) -> list[Sheet]:
    """Fits a sheet to the page.

    One that must stay whole moves its other labels into headings, one column after another.
    """
    if sheet.subject is None:
        return split_sheet(sheet, WIDTH)
    others = [i for i in range(sheet.keys - 1) if i != sheet.subject]
    forms = [sheet, *(_under_headings(sheet, others[: count + 1]) for count in range(len(others)))]
    fitting = [form for form in forms if _span(_widths(form)) <= WIDTH]
    if fitting or sheet.seam is None:
        return fitting[:1] or forms[-1:]
    halves = [list(range(sheet.seam)), [*range(sheet.keys), *range(sheet.seam, len(sheet.header))]]
    return [part for half in _with_columns(sheet, halves) for part in _fitted(half)]


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        one_line(text), WIDTH, initial_indent=indent, subsequent_indent=indent + ("  " if indent else "")
    )


def _stacked(sheet: Sheet) -> Iterator[str]:
    """Yields a sheet's lines with each cell on its own, for labels too long to stand beside their numbers."""
    for row in sheet.rows:
        pairs = [f"{name}={cell}" for name, cell in zip(sheet.header, row, strict=True) if cell]
        yield from _wrapped(", ".join(pairs[: sheet.keys]))
        for name, cell in list(zip(sheet.header, row, strict=True))[sheet.keys :]:
            yield from _wrapped(f"{name}: {cell}", "  ") if cell else ()


def _folded(sheet: Sheet) -> Sheet:
    """The sheet with the words of its widest column wrapped, if the others leave it room."""
    widths = _widths(sheet)
    widest = widths.index(max(widths))
    if (room := WIDTH - _span(widths) + widths[widest]) < _NARROWEST_TEXT:
        return sheet
    rows = [
        [line if column == widest else "" if continued else cell for column, cell in enumerate(row)]
        for row in sheet.rows
        for continued, line in enumerate(textwrap.wrap(row[widest], room) or [""])
    ]
    return replace(sheet, rows=rows)


def _columns(sheet: Sheet) -> Iterator[str]:
    widths = _widths(sheet)
    for row in (sheet.header, ["-" * width for width in widths], *sheet.rows):
        if isinstance(row, _Heading):
            yield from _wrapped(f"{row[0]}:")
            continue
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - cell_len(cell))
            cells.append(padding + cell if sheet.numeric and column >= sheet.keys - 1 else cell + padding)
        yield one_line((" " * _GAP).join(cells).rstrip())


def _text(sheets: list[Sheet]) -> str:
    blocks = []
    for sheet in sheets:
        blocks += [iter(_wrapped(sheet.title))] if sheet.title else []
        parts = _fitted(sheet if sheet.numeric else _folded(sheet))
        fits = all(_span(_widths(part)) <= WIDTH for part in parts)
        blocks += [_columns(part) for part in parts] if fits else [_stacked(sheet)]
        if sheet.captions:
            blocks.append(iter([line for caption in sheet.captions for line in _wrapped(caption)]))
    return "\n\n".join("\n".join(block) for block in blocks)


def _markdown(sheets: list[Sheet]) -> str:
    blocks = []
    for sheet in sheets:
        blocks += [for_markdown(sheet.title)] if sheet.title else []
        rule = ["--:" if sheet.numeric and i >= sheet.keys - 1 else "---" for i in range(len(sheet.header))]
        rows = [list(map(for_markdown, row)) for row in (sheet.header, *sheet.rows)]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])))
        blocks += map(for_markdown, sheet.captions)
    return "\n\n".join(blocks)


def _latex_row(row: list[str], numbers: range, columns: int) -> str:
    cells = list(map(for_latex, row))
    if isinstance(row, _Heading):
        return rf"\multicolumn{{{columns}}}{{l}}{{\itshape {cells[0]}}} \\"
    signed = (re.sub(r"(?<!e)-(?=[\di])", "$-$", cell) if i in numbers else cell for i, cell in enumerate(cells))
    return " & ".join(signed) + r" \\"


def _latex(sheets: list[Sheet]) -> str:
    blocks = []
    for sheet in (part for whole in sheets for part in _fitted(whole)):
        numbers = range(sheet.keys - 1 if sheet.numeric else len(sheet.header), len(sheet.header))
        head = _latex_row(sheet.header, range(0), len(sheet.header))
        body = [_latex_row(row, numbers, len(sheet.header)) for row in sheet.rows]
        align = "".join("r" if column in numbers else "l" for column in range(len(sheet.header)))
        lines = [
            rf"\begin{{tabular}}{{{align}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        blocks += [for_latex(sheet.title)] if sheet.title else []
        blocks += ["\n".join(lines), *map(for_latex, sheet.captions)]
    if missing := unknown_to_pdflatex("".join(blocks)):
        message = f"pdflatex has no {missing}, and prints the code in its place. XeLaTeX and LuaLaTeX use your font."
        warnings.warn(message, MppilabWarning, stacklevel=4)
    return "\n\n".join(blocks)


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """The frame's rows at full precision. "> T" stands for a time beyond the horizon, and None for NaN."""
    records = frame.to_dict("records")
    for row in records:
        horizon = row.pop("censored_at", math.nan)
        for name, value in row.items():
            if isinstance(value, float) and not math.isfinite(value):
                row[name] = None if math.isnan(value) else plain_number(value, horizon)
            elif name == "trials_needed":
                row[name] = int(value)
    return records


def _csv(frame: pd.DataFrame) -> str:
    text = io.StringIO()
    header = [name for name in frame.columns if name != "censored_at"]
    for row in (header, *(record.values() for record in _records(frame))):
        cells = [for_spreadsheet(cell) if isinstance(cell, str) else cell for cell in row]
        csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().removesuffix("\n")


_FORMATS: dict[str, Callable[[pd.DataFrame], str]] = {
    "text": lambda frame: _text(sheets_of(frame)),
    "csv": _csv,
    "json": lambda frame: json.dumps(_records(frame), indent=1, ensure_ascii=False, allow_nan=False),
    "markdown": lambda frame: _markdown(sheets_of(frame)),
    "latex": lambda frame: _latex(sheets_of(frame)),
}


def render(frame: pd.DataFrame, format: str = "text") -> str:
    """Formats a frame as the commands print it.

    Args:
        frame: A frame from `table`, `compare`, `rank` or another function of mppilab.
        format: "text", "csv", "json", "markdown" or "latex" (for booktabs). CSV and JSON keep full precision, and the
            others round each number to suit its interval.

    Returns:
        The text, without a final newline.

    Raises:
        InputError: If the format is unknown.
    """
    if format not in _FORMATS:
        raise InputError(f"there is no format {format!r}. {suggestion(format, _FORMATS)}")
    return _FORMATS[format](frame)
