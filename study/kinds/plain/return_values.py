"""What a user's function returned, as a trial's result."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from mppilab.control.host.values import as_array
from mppilab.study.kinds.plain.results import OUTCOME, Result, outcome_code, stored_name

_MOST_NUMBERS = 1 << 20  # of one trial
_MOST_NAMES = 1000
_FIX = 'Return a number, or a mapping such as {"cost": 1.5, "success": True}'


def _as_mapping(returned: Any) -> Mapping[Any, Any]:
    if isinstance(returned, Mapping):
        return returned
    if dataclasses.is_dataclass(returned):
        return {each.name: getattr(returned, each.name) for each in dataclasses.fields(returned)}
    for method in ("_asdict", "to_dict"):  # a named tuple's, and a pandas Series'
        if hasattr(returned, method):
            return getattr(returned, method)()
    if returned is None or isinstance(returned, tuple):
        raise ValueError(f"the function returned {'None' if returned is None else 'a tuple'}. {_FIX}.")
    return {OUTCOME.name if isinstance(returned, str) else "value": returned}


def _flattened(mapping: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}_")
        elif value is not None:
            yield f"{prefix}{key}", value


def _as_numbers(value: Any) -> bool | float | np.ndarray | None:
    """The value as a bool, a float or a vector, or None if it is none of those. A vector of one is a number."""
    if isinstance(value, bool | float):
        return value
    try:
        array = as_array(value).squeeze()
        array = array.astype(float) if array.dtype == object else array  # a Decimal, or a huge int
    except (TypeError, ValueError, OverflowError):
        return None
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        return None
    if array.size != 1:
        return array.astype(float) if array.size else np.nan
    return bool(array) if array.dtype == bool else float(array)


def result_of(returned: Any, taken: Collection[str]) -> Result:
    """Converts what the function returned, or raises ValueError if it cannot be a result.

    `taken` are the names that an axis may have.
    """
    values: dict[str, Any] = {}
    unstored = []
    for key, value in _flattened(_as_mapping(returned)):
        if key == OUTCOME.name:
            values[key] = outcome_code(value)
        elif (numbers := _as_numbers(value)) is None:
            unstored.append(key)
        elif (name := stored_name(key, taken)) in values:
            raise ValueError(f"two keys of the result would both be stored as {name}. Rename {key!r}.")
        else:
            values[name] = numbers
    if not values:
        raise ValueError(f"the function returned no number, only {returned!r:.80}. {_FIX}.")
    if len(values) > _MOST_NAMES or sum(getattr(each, "size", 1) for each in values.values()) > _MOST_NUMBERS:
        raise ValueError(f"a result may have {_MOST_NAMES:,} keys and {_MOST_NUMBERS:,} numbers. Return a summary.")
    return Result(values, tuple(unstored))
