"""The `sweep` section: lists, ranges and named cases, as axes of assignments."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mppilab.study import limits
from mppilab.study.errors import suggestion
from mppilab.study.keys.problems import Key, dotted
from mppilab.study.kinds.registry import SECTIONS, SELECTORS
from mppilab.study.labels import spelled
from mppilab.study.spec.document import Document
from mppilab.study.spec.schema import SWEEPABLE, Header

SCALES = ("log", "linear")  # of a tuned key's range

_RANGES = ("linspace", "logspace")


class Assignment(NamedTuple):
    key: tuple[str, ...]  # in the settings
    value: Any
    written: Key  # where the spec says so


@dataclass
class WrittenAxis:
    key: str
    values: list[Any]  # the swept values, or the names of the cases
    choices: list[list[Assignment]]
    written: list[Key]
    cases: bool = False


def assignments(name: str, value: Any, written: Key) -> Iterator[Assignment]:
    """What `name: value` sets. A section is set key by key, so that its other keys stay."""
    key = tuple(name.split("."))
    if key[0] == "tune":
        yield from _of_tune(key, value, written)
    elif name in SECTIONS and isinstance(value, dict):
        for inner, each in value.items():
            yield Assignment((name, *inner.split(".")), each, (*written, inner))
    elif name in SELECTORS and value is not None:
        yield Assignment((name, SELECTORS[name]), value, written)
    elif not (name in SECTIONS and value is None):
        yield Assignment(key, value, written)


def _of_tune(key: tuple[str, ...], value: Any, written: Key) -> Iterator[Assignment]:
    """As `assignments`, under `tune`.

    A tuned key stays one part, however the spec nests or dots it, and its range is set whole.
    """
    if key[1:2] == ("over",) and len(key) > 4 and key[-1] in SCALES:
        key, value = key[:-1], {key[-1]: value}
    if isinstance(value, dict) and value and (len(key) < 3 or not value.keys() & {*SCALES, *_RANGES}):
        for inner, each in value.items():
            yield from _of_tune((*key, *inner.split(".")), each, (*written, inner))
    else:
        yield Assignment((*key[:2], ".".join(key[2:])) if key[2:] else key, value, written)


def canonical_key(name: str) -> str:
    """One spelling for each axis's key: `environment.base` becomes `environment`."""
    section, _, inner = name.partition(".")
    return section if SELECTORS.get(section) == inner else name


def read_axes(sweep: Any, document: Document) -> list[WrittenAxis]:
    if sweep is None:
        return []
    if not isinstance(sweep, dict):
        document.complain(("sweep",), "must map each key to its values, as in `controller.rollouts: [32, 128]`.")
        return []
    axes = [axis for name, value in sweep.items() for axis in _read(name, value, ("sweep", name), document)]
    for earlier, later in itertools.combinations(axes, 2):
        if shared := keys_set(earlier) & keys_set(later):
            message = f"sets {dotted(min(shared))}, and so does the axis {earlier.key}. Keep it on one."
            document.complain(later.written[0][:2], message)
    return axes


def keys_set(axis: WrittenAxis) -> set[tuple[str, ...]]:
    return {assignment.key for choice in axis.choices for assignment in choice}


def _is_setting(name: str) -> bool:
    return name.partition(".")[0] in SWEEPABLE


def _read(name: str, value: Any, written: Key, document: Document) -> Iterator[WrittenAxis]:
    if value is None or value in ([], {}):
        document.complain(written, "has no values. List at least one, or remove the axis.")
    elif isinstance(value, dict) and not set(value) & set(_RANGES):
        holds_cases = all(case is None or isinstance(case, dict) for case in value.values())
        if holds_cases and (not _is_setting(name) or any(_is_setting(k) for c in value.values() for k in c or ())):
            yield _cases(name, value, written, document)
        elif holds_cases and name in SELECTORS and any(SELECTORS[name] in (case or ()) for case in value.values()):
            cases = {label: {name: case} for label, case in value.items()}
            document.complain(
                written, f"to name cases, give the axis a name of its own, as in `choice: {spelled(cases)}`."
            )
        elif _is_setting(name) and not any("space" in inner for inner in value):
            for inner, each in value.items():
                yield from _read(f"{name}.{inner}", each, (*written, inner), document)
        else:
            document.complain(written, "must be a list, a linspace or logspace range, or named cases that set keys.")
    elif not _is_setting(name):
        document.complain(written, _not_sweepable(name))
    elif values := _range(value, written, document) if isinstance(value, dict) else _listed(value):
        places = [(*written, position) for position in range(len(values))]
        choices = [list(assignments(name, each, place)) for each, place in zip(values, places, strict=True)]
        yield WrittenAxis(canonical_key(name), values, choices, places)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _not_sweepable(name: str) -> str:
    first = name.partition(".")[0]
    if first in Header.model_fields:
        return "holds for the whole study, and cannot be swept."
    if "." in name:
        return f"there is no section {first!r}. {suggestion(first, SWEEPABLE)}"
    return f"unknown key. Give the whole key, as in controller.{name}. {suggestion(name, SWEEPABLE)}"


def _cases(name: str, cases: dict[str, Any], written: Key, document: Document) -> WrittenAxis:
    choices: list[list[Assignment]] = []
    for label, case in cases.items():
        choices.append([])
        for key, value in (case or {}).items():
            if _is_setting(key):
                choices[-1] += assignments(key, value, (*written, label, key))
            else:
                document.complain((*written, label, key), _not_sweepable(key))
    return WrittenAxis(name, list(cases), choices, [(*written, label) for label in cases], cases=True)


def _range(value: dict[str, Any], written: Key, document: Document) -> list[float]:
    (kind, numbers), *others = value.items()
    if others or not (isinstance(numbers, list) and [type(each) in (int, float) for each in numbers] == [True] * 3):
        document.complain(written, "a range is {linspace: [first, last, count]} or the same with logspace.")
        return []
    first, last, count = numbers
    if count != int(count) or not 1 <= count <= limits.POINTS:
        document.complain(written, f"the count must be a whole number from 1 to {limits.POINTS:,}, not {count}.")
        return []
    if kind == "logspace" and min(first, last) <= 0:
        document.complain(written, "logspace takes the first and last values, both positive, not their exponents.")
        return []
    spaced = (np.geomspace if kind == "logspace" else np.linspace)(float(first), float(last), int(count))
    if kind == "linspace":
        spaced[np.abs(spaced) < 1e-12 * max(abs(first), abs(last))] = 0
    return [float(f"{each:.12g}") for each in spaced]  # so that 1e-3 in a range is 1e-3 in a list
