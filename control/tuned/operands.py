"""Splits a point's settings into what shapes the compiled program and the numbers fed to it.

Floats and arrays are fed in; whole numbers, words and the lengths of lists are compiled in. A whole
number that need not be is passed as a NumPy integer.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Operands(NamedTuple):
    floats: Any  # float32 vector
    words: Any  # uint32 vector


@dataclass(frozen=True)
class Compiled:
    """An array that is compiled in, and known by a name for its content."""

    name: Hashable
    array: np.ndarray = field(compare=False, repr=False)


def split(settings: Mapping[str, Any]) -> tuple[Hashable, Operands]:
    """Returns the settings' outline, which is compiled in, and their operands.

    Points with equal outlines share a program.
    """
    floats: list[float] = []
    words: list[int] = []

    def outline(value: Any) -> Hashable:
        if isinstance(value, float):
            floats.append(value)
            return "float", None
        if isinstance(value, Mapping):
            return "mapping", tuple((key, outline(value[key])) for key in sorted(value))
        if isinstance(value, list | tuple):
            return "list", tuple(map(outline, value))
        if isinstance(value, np.ndarray | np.integer):
            (floats if value.dtype.kind == "f" else words).extend(value.ravel().tolist())
            return "array", (value.dtype.kind, value.shape)
        return "constant", value

    return outline(settings), Operands(np.array(floats, np.float32), np.array(words, np.uint32))


def join(outline: Hashable, operands: Operands) -> Any:
    """The settings again, with traced numbers in place of the fed ones."""
    used = {"floats": 0, "words": 0}

    def take(vector: str, shape: tuple[int, ...]) -> Any:
        first = used[vector]
        used[vector] += int(np.prod(shape))
        return getattr(operands, vector)[first : used[vector]].reshape(shape)

    def rebuilt(node: Any) -> Any:
        kind, content = node
        if kind == "float":
            return take("floats", ())
        if kind == "mapping":
            return {key: rebuilt(value) for key, value in content}
        if kind == "list":
            return list(map(rebuilt, content))
        if kind == "array":
            values = take("floats" if content[0] == "f" else "words", content[1])
            return values.astype(np.int32) if content[0] == "i" else values
        return content.array if isinstance(content, Compiled) else content

    return rebuilt(outline)
