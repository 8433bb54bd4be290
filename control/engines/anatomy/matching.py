"""Matches the plant's own model file with the planner's, by the names of their joints and actuators."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppilab.control.engines.base import Order
from mppilab.control.engines.library import ModelError

_MOST_LISTED = 4


def _numbered(names: Sequence[str]) -> list[tuple[str, int]]:
    """Pairs each name with its count so far, so that repeated names are matched in their order.

    Two unnamed actuators on one joint have the same name.
    """
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        numbered.append((name, seen[name]))
        seen[name] += 1
    return numbered


def _positions(own: Sequence[str], planned: Sequence[str], file: str) -> np.ndarray:
    own_keys, places = _numbered(own), {key: i for i, key in enumerate(_numbered(planned))}
    if set(own_keys) == set(places):
        return np.array([places[key] for key in own_keys])
    if len(own) == len(planned) and all(places.get(key, i) == i for i, key in enumerate(own_keys)):
        return np.arange(len(own))  # some are renamed, and no name has moved
    unmatched = ", ".join(repr(name) for name, _ in sorted(set(own_keys) ^ set(places))[:_MOST_LISTED])
    raise ModelError(
        f"the plant's model must have as many states and controls as the planner's, with the same names. Only one of "
        f"{file} and the planner's has {unmatched}"
    )


def order_of(model: Any, planned: Any) -> Order | None:
    """Where the plant's states and controls stand among the planner's, or None if the order is the same."""
    order = Order(
        _positions(model.state_names, planned.state_names, model.path.name),
        _positions(model.control_names, planned.control_names, model.path.name),
    )
    return None if all((each == np.arange(len(each))).all() for each in order) else order
