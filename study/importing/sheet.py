"""A file of runs as named columns, which know where their cells stand."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mppilab.control.files.cells import cell_name
from mppilab.control.files.text import FULL_WIDTH
from mppilab.study.errors import InputError, suggestion

_UNITS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


class Column(NamedTuple):
    position: int
    name: str
    units: str
    cells: Sequence[Any]  # text, or in Parquet also vectors


@dataclass
class Sheet:
    name: str
    columns: list[Column]
    lines: Sequence[int]  # each row's line in the file
    decimal_mark: str = "."
    is_text: bool = True
    skipped_lines: list[int] = field(default_factory=list)

    def find(self, name: str) -> Column:
        exact = [each for each in self.columns if each.name == name]
        if found := exact or [each for each in self.columns if loosely(each.name) == loosely(name)]:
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


def name_and_units(heading: str) -> tuple[str, str]:
    found = _UNITS.fullmatch(heading := re.sub(r"^[#%]\s*(?=.)", "", heading))
    return (found[1], found[2].strip()) if found else (heading, "")


def loosely(heading: str) -> str:
    """A heading without its units, case, spaces or punctuation, for matching it with a name that the user typed."""
    return re.sub(r"[\W_]+", "", name_and_units(tidy_cell(heading))[0]).casefold()


def tidy_cell(cell: str) -> str:
    cell = FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), _COLOUR_CODE.sub("", cell))
    cell = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").split())
    kept_as_text = re.fullmatch(r"""="(.*)"|'([^']*)'?""", cell)  # as spreadsheets guard a cell
    return kept_as_text[kept_as_text.lastindex or 0] if kept_as_text else cell
