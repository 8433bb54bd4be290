"""How the axes of a sweep and their values are named."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mppilab.study.description import Axis, Label
from mppilab.study.variables import RESERVED_NAMES


def spelled(value: Any) -> str:
    """Any setting as short text, the same for 1 and 1.0 and for any order of keys."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {spelled(value[key])}" for key in sorted(value)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spelled, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def as_labels(values: Sequence[Any]) -> tuple[Label, ...]:
    """Numbers stay numbers if all are. Anything else becomes text."""
    kinds = {type(value) for value in values}
    if kinds == {bool} or (kinds == {int} and all(abs(value) < 2**63 for value in values)):
        return tuple(values)
    if float in kinds and kinds <= {int, float}:
        return tuple(map(float, values))
    return tuple(map(spelled, values))


def named(axes: Sequence[Axis], taken: Sequence[str]) -> tuple[Axis, ...]:
    """Gives each axis the last part of its key as its dimension, or the whole key where that would clash."""
    short = [axis.key if axis.cases else axis.key.rpartition(".")[2] for axis in axes]
    uses = Counter([*short, *RESERVED_NAMES, *taken])
    return tuple(
        replace(axis, dim=name if uses[name] == 1 else axis.key) for axis, name in zip(axes, short, strict=True)
    )


def is_usable_name(name: str) -> bool:
    """Whether it can name a folder of the store on any system."""
    return (
        name not in RESERVED_NAMES and name != "zarr.json" and bool(re.fullmatch(r"[^\W_][\w .-]{0,99}(?<![ .])", name))
    )
