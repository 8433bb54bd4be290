"""Mistakes in a spec, gathered so that they can be reported together."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mppilab.study.errors import InputError

Key = tuple[str | int, ...]

_MOST_SHOWN = 30


class Problem(NamedTuple):
    key: Key
    message: str


class Invalid(Exception):
    """Carries problems up to the caller that knows their lines."""

    def __init__(self, *problems: Problem) -> None:
        self.problems = problems


@dataclass
class Findings:
    """Gathers the problems that are raised inside `collecting` blocks, so that checking can go on."""

    problems: list[Problem] = field(default_factory=list)

    @contextlib.contextmanager
    def collecting(self, key: Key) -> Iterator[None]:
        try:
            yield
        except Invalid as invalid:
            self.problems += invalid.problems
        except InputError as error:
            self.problems.append(Problem(key, str(error).rstrip(".") + ("" if str(error).endswith("?") else ".")))


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@dataclass
class Report:
    """The mistakes of one spec, by line. `raise_any` raises them together as one InputError."""

    source: str
    found: dict[tuple[int, str], None] = field(default_factory=dict)

    def add(self, line: int, key: Key, message: str) -> None:
        """Records a mistake. Line 0 stands for a value that is in no file, such as one from --set."""
        self.found[line, f"{dotted(key)}: {message}" if key else message] = None

    def raise_any(self) -> None:
        if not self.found:
            return
        lines = [f"{self.source}{f':{line}' if line else ''}: {text}" for line, text in sorted(self.found)]
        if len(lines) == 1:
            raise InputError(lines[0])
        more = [f"and {len(lines) - _MOST_SHOWN} more"] if len(lines) > _MOST_SHOWN else []
        raise InputError("\n  ".join([f"{len(lines)} mistakes in the spec", *lines[:_MOST_SHOWN], *more]))
