"""Values on their way into and out of ordinary Python code. It does not import JAX."""

import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np


def as_array(value: Any) -> np.ndarray:
    """Converts a value to a NumPy array.

    It may be a PyTorch tensor on any device, a CasADi matrix, or a list of those.
    """
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    if isinstance(value, list | tuple) and not all(type(each) in (float, int, bool) for each in value):
        return np.array([np.nan if each is None else as_array(each).squeeze() for each in value])
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    return np.asarray(value)


def _as_declared(parameter: inspect.Parameter, value: Any) -> Any:
    """Converts a spec's value to the type that the parameter declares.

    A spec holds every sequence as a list, and a file as a path.
    """
    default, annotation = parameter.default, str(parameter.annotation)
    if isinstance(value, PurePath):
        return str(value) if isinstance(default, str) or parameter.annotation in (str, "str") else value
    if isinstance(value, list) and (isinstance(default, np.ndarray) or re.search("ndarray|NDArray", annotation)):
        return np.array(value)
    if isinstance(value, list) and isinstance(default, tuple):
        return tuple(value)
    return default if value is None and isinstance(default, float) else value  # a spec cannot hold ∞


def arguments_for(function: Callable[..., Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that the function takes, each in the form that its default or its annotation suggests."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    return {
        name: _as_declared(parameters[name], value) if name in parameters else value
        for name, value in values.items()
        if name in parameters or (takes_any and name != "seed")
    }
