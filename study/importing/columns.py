"""What the cells of a column mean: labels, or each run's results."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mppilab.control.files.cells import is_number, is_word, value_of
from mppilab.study.description import OUTCOMES, Label, Variable
from mppilab.study.importing.sheet import Column, Sheet
from mppilab.study.kinds.plain.results import FAILED, NO_OUTCOME, NUMBER, OUTCOME, RATE, stored_name
from mppilab.study.labels import as_labels
from mppilab.study.text import number
from mppilab.study.variables import scalar

_TRUE = ("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "sí", "✓", "✔")
_FALSE = ("false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso", "✗", "✘")
_TRUTHS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_WITH_A_UNIT = re.compile(r"[^\w\s]*\s*[\d.,]+\s*[^\d\s]+")
_MOST_OUTCOMES = 12


class Measured(NamedTuple):
    variable: Variable
    values: np.ndarray  # a row for each run


def _value(cell: str, decimal_mark: str) -> float | None:
    """The number in a cell. True is 1, false is 0, a mark of a missing value is NaN, and any other text is None."""
    if (truth := _TRUTHS.get(cell.lower())) is not None:
        return truth
    if _INFINITE.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    if cell.endswith("%") and (percent := value_of(cell[:-1].strip(), decimal_mark)) is not None:
        return percent / 100
    if (value := value_of(cell, decimal_mark)) is not None:
        return value
    return None if is_word(cell) or is_number(cell) else math.nan


def _exact_number(cell: str, decimal_mark: str) -> int | float | None:
    """The number in a cell, as an int if it is whole. A seed may have more digits than a float holds."""
    if isinstance(whole := number(cell), int):
        return whole
    value = value_of(cell, decimal_mark)
    return int(value) if value is not None and value.is_integer() else value


def labels_of(sheet: Sheet, column: Column) -> list[Label]:
    """Each run's label in this column. Numbers stay numbers if all are, so that 1 and 1.0 are one label."""
    for row, cell in enumerate(column.cells):
        if not isinstance(cell, str) or not cell:
            raise sheet.refusal(column, row, "holds no label. Give every run one, or delete a row that is no run")
    cells = list(dict.fromkeys(column.cells))
    values = [_exact_number(cell, sheet.decimal_mark) for cell in cells]
    if all(cell.lower() in _TRUTHS for cell in cells) and any(len(cell) > 1 for cell in cells):
        values = [bool(_TRUTHS[cell.lower()]) for cell in cells]
    labels = as_labels([cell if value is None else value for cell, value in zip(cells, values, strict=True)])
    return list(map(dict(zip(cells, labels, strict=True)).__getitem__, column.cells))


def _numbers(sheet: Sheet, column: Column) -> np.ndarray | None:
    """The column's numbers, or None for a column of text.

    One that mixes text with numbers is refused, since either reading could be wrong.
    """
    counts = Counter(column.cells)
    values = {cell: _value(cell, sheet.decimal_mark) for cell in counts}
    texts = [cell for cell, value in values.items() if value is None]
    if not texts:
        return np.array([values[cell] for cell in column.cells], float)
    numeric = sum(
        counts[cell] for cell, value in values.items() if is_number(cell) or (len(cell) > 1 and value in (0, 1))
    )
    if 4 * numeric < sum(counts[cell] for cell in texts) and not all(map(_WITH_A_UNIT.fullmatch, texts)):
        return None
    if is_number(texts[0]):
        fix = "with a point, and others have a decimal comma. Use one of them"
    else:
        fix = "which is no number. Put a unit in the header, and leave a cell empty where a run has no value"
    raise sheet.refusal(column, column.cells.index(texts[0]), f"is {texts[0]!r}, {fix}")


def _curves(column: Column) -> np.ndarray:
    rows = [cell if isinstance(cell, np.ndarray) else np.zeros(0) for cell in column.cells]
    longest = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row)), constant_values=np.nan) for row in rows])


def _outcomes(column: Column, taken: Collection[str]) -> Iterator[Measured]:
    """The variables for a column of outcomes.

    If it has any word but ours, each word gets a rate of its own, since we cannot know which is a success.
    """
    words = np.array([cell.lower() if is_word(cell) else "" for cell in column.cells])
    distinct = sorted(set(words) - {""})
    if set(distinct) <= set(OUTCOMES):
        yield Measured(
            OUTCOME, np.array([OUTCOMES.index(each) if each else NO_OUTCOME for each in words], OUTCOME.dtype)
        )
    elif len(distinct) <= _MOST_OUTCOMES:
        for word in distinct:
            name = stored_name(f"{OUTCOME.name}_{word}", taken)
            yield Measured(scalar(name, "1", name, RATE), np.where(words == "", np.nan, words == word).astype(RATE))


def results_of(sheet: Sheet, column: Column, taken: Collection[str]) -> Iterator[Measured]:
    """The variables that a column becomes: none if it is text or empty. `taken` are the names of the axes."""
    name = stored_name(column.name, taken)
    variable = scalar(name, column.units or "1", column.name, NUMBER)
    if any(isinstance(cell, np.ndarray) for cell in column.cells):
        curves = _curves(column)
        yield Measured(replace(variable, dims=(f"{name}.index",), size=curves.shape[1]), curves)
    elif (values := _numbers(sheet, column)) is None:
        yield from _outcomes(column, taken) if column.name.lower() == OUTCOME.name else ()
    elif column.name.lower() == FAILED.name and np.isin(values, (0, 1)).all():
        yield Measured(FAILED, values.astype(FAILED.dtype))
    elif len(given := values[~np.isnan(values)]):
        dtype = RATE if np.isin(given, (0, 1)).all() and not column.units else NUMBER
        yield Measured(replace(variable, dtype=dtype), values.astype(dtype))
