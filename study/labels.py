"""How the axes of a sweep, their values and the draws are named, and found by their names."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

from mppilab.study.description import Axis, Label, Study, Variable
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.registry import SELECTORS, kind_of
from mppilab.study.text import number
from mppilab.study.variables import draw_variable, joined

_NAMING_CODE = {key for section, selector in SELECTORS.items() for key in (section, f"{section}.{selector}")}
_REFERENCE = re.compile(r"(?:.*[/\\.])??([^/\\.]+?)(?:\.py)?:(\w+)")  # captures the module and the function


def spelled(value: Any) -> str:
    """Any setting as short text, the same for 1 and 1.0 and for any order of keys."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {spelled(value[key])}" for key in sorted(value)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spelled, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def as_labels(values: Sequence[Any]) -> tuple[Label, ...]:
    """The values as labels of one type. Numbers stay numbers if all are, and anything else becomes text."""
    kinds = {type(value) for value in values}
    if kinds == {bool} or (kinds == {int} and all(abs(value) < 2**63 for value in values)):
        return tuple(values)
    if float in kinds and kinds <= {int, float}:
        return tuple(map(float, values))
    return tuple(map(spelled, values))


def short_labels(axis: Axis) -> dict[str, str]:
    """Shorter forms of the axis's labels that name code, where those stay distinct.

    `variants.py:log_mppi` becomes `log_mppi`, and `puck.py:build` becomes `puck`.
    """
    texts = [label for label in axis.labels if isinstance(label, str)]
    forms = {}
    for label in texts if axis.key in _NAMING_CODE and not axis.cases else ():
        if match := _REFERENCE.fullmatch(label):
            module, function = match.groups()
            forms[label] = [module if function == "build" else function, f"{function} ({module})"]
    uses = Counter([*texts, *(form for each in forms.values() for form in each)])
    return {label: next((form for form in each if uses[form] == 1), label) for label, each in forms.items()}


def find_axis(study: Study, name: str) -> int:
    name = unicodedata.normalize("NFC", name.strip())
    for position, axis in enumerate(study.axes):
        if name in (axis.dim, axis.key):
            return position
    raise InputError(f"the study has no axis {name!r}. {suggestion(name, [axis.dim for axis in study.axes])}")


def find_axes(study: Study, names: str | Sequence[str]) -> list[int]:
    """The positions of the named axes. It takes one name, several, or several with commas between them."""
    known = {name for axis in study.axes for name in (axis.dim, axis.key)}
    listed = [names] if isinstance(names, str) else names
    return sorted(
        {find_axis(study, name) for each in listed for name in ([each] if each in known else each.split(","))}
    )


def label_position(axis: Axis, label: Any) -> int | None:
    text = unicodedata.normalize("NFC", spelled(label.item() if hasattr(label, "item") else label).strip())
    names = [spelled(each) for each in axis.labels]
    for wanted in (text, spelled(number(text)) if number(text) is not None else text):
        if wanted in names:
            return names.index(wanted)
    if full := [label for label, short in short_labels(axis).items() if short == text]:
        return axis.labels.index(full[0])
    loose = [i for i, name in enumerate(names) if name.lower().replace(" ", "") == text.lower().replace(" ", "")]
    return loose[0] if len(loose) == 1 else None


def find_label(axis: Axis, label: Any) -> int:
    if (position := label_position(axis, label)) is None:
        raise InputError(f"{axis.dim} has no label {label!r}. {suggestion(label, map(spelled, axis.labels[:40]))}")
    return position


def shown_labels(axes: Sequence[Axis]) -> dict[str, dict[str, str]]:
    """The short labels of each dimension that has any."""
    return {axis.dim: short for axis in axes if (short := short_labels(axis))}


def for_reading(study: Study) -> Study:
    """The study under its short labels."""

    def shortened(axis: Axis) -> Axis:
        short: dict[Any, str] = short_labels(axis)
        return replace(axis, labels=tuple(short.get(label, label) for label in axis.labels))

    return replace(study, axes=tuple(map(shortened, study.axes)))


def named(axes: Sequence[Axis], taken: Collection[str]) -> tuple[Axis, ...]:
    """Gives each axis the last part of its key as its dimension, or the whole key where that would clash."""
    short = [axis.key if axis.cases else axis.key.rpartition(".")[2] for axis in axes]
    uses = Counter([*short, *taken])
    return tuple(
        replace(axis, dim=name if uses[name] == 1 else axis.key) for axis, name in zip(axes, short, strict=True)
    )


def is_usable_name(name: str) -> bool:
    """Whether it can name a folder of the store on any system."""
    return name != "zarr.json" and bool(re.fullmatch(r"[^\W_][\w .-]{0,99}(?<![ .])", name))


def with_named_draws(study: Study, draws: Iterable[Variable]) -> Study:
    """The study with these draws, each under a name that nothing else has.

    A draw takes its key without the section, or its whole key where two would clash. A name that is taken gains
    "_drawn".
    """
    every = sorted(draws, key=lambda each: each.long_name)
    worded = {each.long_name for each in every if each.dtype == "string"}
    widest = joined(replace(each, name=each.long_name) for each in every)
    short = [re.sub(r"^(plant\.parameters|\w+)\.", "", each.name) for each in widest]
    others = *kind_of(study).reserved, *(axis.dim for axis in study.axes), *(each.name for each in study.variables)
    taken, found = {name.casefold() for name in (*others, "zarr.json")}, []  # some file systems ignore case
    for each, name in zip(widest, short, strict=True):
        name = name if short.count(name) == 1 else each.name
        name = name if is_usable_name(name) else re.sub(r"\W+", "_", name).strip("_")[:80] or "draw"
        while name.casefold() in taken:
            name += "_drawn"
        taken |= {name.casefold(), f"{name}.index".casefold()}
        dtype = "string" if each.name in worded else each.dtype
        found.append(replace(draw_variable(name, each.size, dtype), long_name=each.name))
    return replace(study, draws=tuple(found))
