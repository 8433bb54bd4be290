"""What every store has, whatever its kind of trial."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mppilab.study.description import Variable


def scalar(name: str, units: str, long_name: str, dtype: str = "float32") -> Variable:
    return Variable(name, dtype, (), units, long_name)


DONE = scalar("done", "1", "true once the trial's results are durable", "bool")
COMPUTED_BY = scalar("computed_by", "1", "position in the store's list of platforms", "int16")

# No axis and no metric of the user's may take one of these: what every store has, and the columns of tables.
COMMON_NAMES = frozenset(
    {DONE.name, COMPUTED_BY.name, "trial", "metric", "n", "estimate", "low", "high", "method", "note", "p_value"}
    | {"p_adjusted", "baseline", "trials_needed", "censored_at", "verdict", "missing", "trials", "most_steps"}
)

LARGEST_DRAW = 16  # numbers; a larger one, such as a forest's trees, is not stored


def draw_variable(key: str, size: int, dtype: str) -> Variable:
    """The variable for a draw of `size` numbers. It has its key as its name until the study names it."""
    return Variable(key, dtype, (f"{key}.index",), "1", key, size) if size > 1 else scalar(key, "1", key, dtype)


def as_result(key: str) -> str:
    """What a runner calls a draw among its results, where no metric can have that name."""
    return f"_{key}"


class Ticks(NamedTuple):
    """One point's coordinate along a dimension after `trial`: 0, every, 2 × every … and always `last`."""

    last: int
    every: int = 1

    @property
    def size(self) -> int:
        return -(-self.last // self.every) + 1

    @property
    def values(self) -> np.ndarray:
        return np.append(np.arange(0, self.last, self.every), self.last)


def joint_coordinate(ticks: Iterable[Ticks]) -> np.ndarray:
    """The values that any of the points has."""
    return np.unique(np.concatenate([each.values for each in set(ticks)]))


def trial_bytes(variables: Iterable[Variable], sizes: Mapping[str, int]) -> int:
    return sum(in_memory(each.dtype).itemsize * math.prod(sizes[dim] for dim in each.dims) for each in variables)


def in_memory(dtype: str) -> np.dtype:
    return np.dtype(object if dtype == "string" else dtype)


def joined(*several: Iterable[Variable]) -> tuple[Variable, ...]:
    """Merges lists of variables.

    Each name comes once, in the form that can hold all of its values, whatever their order.
    """
    widest: dict[str, Variable] = {}
    for each in itertools.chain(*several):
        forms = widest.get(each.name, each), each
        widest[each.name] = max(forms, key=lambda form: (len(form.dims), form.size, in_memory(form.dtype).itemsize))
    return tuple(widest.values())
