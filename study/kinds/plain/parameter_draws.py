"""A function's drawn parameters as the store holds them."""

import json

import numpy as np

from mppilab.control.host.seeding import drawn
from mppilab.study.description import Variable
from mppilab.study.kinds.plain.settings import SECTION, FunctionSettings
from mppilab.study.variables import LARGEST_DRAW, draw_variable


def _as_stored(options: list[object]) -> np.ndarray:
    """A choice's options as an array with a row for each.

    Numbers, or lists of one length, stay numbers, and any others become text.
    """
    try:
        if (numbers := np.array(options)).dtype.kind in "biuf" and numbers.size:
            return numbers.astype(float).reshape(len(options), -1)
    except ValueError:
        pass
    return np.array([[each if isinstance(each, str) else json.dumps(each)] for each in options], object)


def draws_of(settings: FunctionSettings, first: int, count: int) -> dict[str, np.ndarray]:
    """The drawn parameters of `count` trials from `first`, by key, each as (trials, numbers)."""
    found, trials = {}, range(first, first + count)
    for name, law in settings.draws.items():
        if options := law.get("choice"):
            values = _as_stored(options)[drawn({"choice": range(len(options))}, name, settings.seed, trials)]
        else:
            values = np.reshape(drawn(law, name, settings.seed, trials), (count, -1))
        if values.shape[1] <= LARGEST_DRAW:
            found[f"{SECTION}.{name}"] = values
    return found


def draw_variables(settings: FunctionSettings) -> list[Variable]:
    return [
        draw_variable(key, each.shape[1], "string" if each.dtype == object else "float64")
        for key, each in draws_of(settings, 0, 1).items()
    ]
