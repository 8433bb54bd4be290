"""Converts what callers pass to the array functions into plain arrays and numbers, or raises InputError."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mppilab.study.errors import InputError

Bounds = tuple[float, float]
Statistic = Callable[[np.ndarray], np.ndarray]


def as_array(values: Any, name: str) -> np.ndarray:
    """The values as a float array, in which a missing or masked entry is NaN."""
    try:
        if hasattr(values, "iloc"):
            values = values.astype(object).where(values.notna(), np.nan).to_numpy()
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if values is None or np.asarray(values).dtype.kind in "cmM":
            raise TypeError("only real numbers will do")
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, in a list or an array of even shape ({error}).") from None


def as_number(value: Any, name: str) -> float:
    if isinstance(value, str) or (array := as_array(value, name)).size != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return array.item()


def as_share(value: Any, name: str, example: float) -> float:
    if not 0 < (share := as_number(value, name)) < 1:
        raise InputError(f"{name} must lie between 0 and 1, as in {example}, not {share:g}.")
    return share


def as_bounds(bounds: Any) -> Bounds:
    ends = as_array(bounds, "the bounds")
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"the bounds must be a finite (lowest, highest), such as (0, 1), not {bounds!r}.")
    return float(ends[0]), float(ends[1])


def as_sample(values: ArrayLike) -> np.ndarray:
    sample = as_array(values, "the values")
    if sample.ndim != 1:
        raise InputError(f"expected one value for each trial, and got an array of shape {sample.shape}.")
    return sample


def _labelled(values: Any) -> Any:
    """The values as a pandas Series if they have labels, and else None."""
    if getattr(values, "ndim", None) != 1:
        return None
    if hasattr(values, "to_series"):
        return values.to_series() if getattr(values, "indexes", None) else None
    return values if hasattr(values, "iloc") else None


def as_pairs(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray, str]:
    """Two samples in the same order, and a note that counts any values without a partner.

    Labelled values are paired by label, and others by position.
    """
    left, right, unpaired = _labelled(first), _labelled(second), 0
    if left is not None and right is not None and not left.index.equals(right.index):
        if not (left.index.is_unique and right.index.is_unique):
            raise InputError("the two indexes differ and repeat labels. Index each by its trials, or pass arrays.")
        common = left.index[left.index.isin(right.index)]
        if common.empty:
            raise InputError("the two indexes have no label in common. Index each by its trials, or pass arrays.")
        first, second, unpaired = left.loc[common], right.loc[common], len(left) + len(right) - 2 * len(common)
    a, b = as_sample(first), as_sample(second)
    if len(a) != len(b):
        raise InputError(f"paired samples need one value for each trial, and these have {len(a)} and {len(b)}.")
    return a, b, f"{unpaired} values have no partner in the other index" if unpaired else ""


def along_columns(values: ArrayLike, table: Any, name: str) -> np.ndarray:
    """The values as an array. A Series that is indexed by the DataFrame's columns is first put in their order."""
    series, columns = _labelled(values), getattr(table, "columns", None)
    if series is not None and columns is not None and series.index.is_unique and set(series.index) == set(columns):
        values = series.loc[columns]
    return as_array(values, name)


def over_last_axis(statistic: Any, probe: np.ndarray) -> Statistic:
    """`statistic` as a reduction of the last axis, whether it is one, takes an `axis`, or takes one sample."""

    def result_of(function: Any, values: np.ndarray) -> np.ndarray | None:
        try:
            result = np.asarray(function(values), float)
        except (TypeError, ValueError, IndexError):
            return None
        return result if result.shape == values.shape[:-1] else None

    one_by_one = functools.partial(np.apply_along_axis, statistic, -1)
    expected = result_of(one_by_one, probe)
    for candidate in (statistic, lambda values: statistic(values, axis=-1), one_by_one):
        found = result_of(candidate, probe)
        if found is not None and (expected is None or np.allclose(found, expected, equal_nan=True)):
            return candidate
    raise InputError("the statistic must be a function that turns a sample into one number, such as numpy.median.")
