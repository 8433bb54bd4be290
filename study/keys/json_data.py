"""Python values as the JSON data that a spec holds. It does not import JAX."""

import sys
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """The same value as JSON data."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, PurePath):
        return value.as_posix()
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def is_data(value: Any) -> bool:
    """Whether a spec could hold it and give it back as it was."""
    if type(value) in (list, tuple, dict):
        return all(map(is_data, value.values() if isinstance(value, dict) else value))
    arrays = (np.ndarray, sys.modules["jax"].Array) if "jax" in sys.modules else np.ndarray
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, (PurePath, np.number, arrays))
