"""Types for the parameters of a `build` function. A spec's values are checked against them."""

import functools
import inspect
import re
import typing
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Annotated, Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Gt, Le, Lt

from mppilab.control.draws import Random
from mppilab.control.stream import MAX_COLUMNS

Positive = Annotated[float, Gt(0)]
"""The type of a `build` function's parameter that must be above 0. A spec's value is checked against it."""

NonNegative = Annotated[float, Ge(0)]
"""The type of a `build` function's parameter that must be 0 or more. A spec's value is checked against it."""

Fraction = Annotated[float, Ge(0), Lt(1)]
Share = Annotated[float, Gt(0), Le(1)]
Count = Annotated[int, Ge(1), Lt(2**31)]
Rollouts = Annotated[int, Ge(1), Le(MAX_COLUMNS)]
Horizon = Annotated[int, Ge(1), Le(1000)]

# Marks a Literal whose function also takes a choice's position, traced, so that sweeping it compiles once.
BY_POSITION = "by position"

Built = TypeVar("Built")

_PATH_TYPES = {"Path", "PurePath", "PosixPath", "PurePosixPath", "PathLike", "StrPath", "StrOrBytesPath"}


def type_names(annotation: Any) -> list[str]:
    """The names of the types in an annotation. The words of a Literal, and Annotated's remarks, name no type."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        return [type(each).__name__ for each in parts]
    if origin is Annotated:
        return type_names(parts[0])
    if parts:
        return [name for each in (origin, *parts) for name in type_names(each)]
    return re.findall(r"\w+", re.sub(r"Literal\[.*?\]", "", str(annotation)))


def is_array_typed(parameter: inspect.Parameter) -> bool:
    names = type_names(parameter.annotation)
    return isinstance(parameter.default, np.ndarray | jax.Array) or bool(re.search("Array|ndarray", " ".join(names)))


def is_path_typed(parameter: inspect.Parameter, hints: Mapping[str, Any]) -> bool:
    """Whether the parameter takes a path.

    `hints` are the function's resolved annotations, which see through an alias.
    """
    names = type_names(hints.get(parameter.name, parameter.annotation))
    return isinstance(parameter.default, PurePath) or not _PATH_TYPES.isdisjoint(names)


@functools.lru_cache(maxsize=256)
def annotations_of(build: Callable[..., Any]) -> dict[str, Any]:
    try:
        return typing.get_type_hints(build, include_extras=True)
    except (NameError, TypeError):
        return {
            name: each.annotation
            for name, each in inspect.signature(build).parameters.items()
            if each.annotation is Random
        }


def random_parameters(build: Callable[..., Any]) -> list[str]:
    return [name for name, hint in annotations_of(build).items() if hint is Random or Random in typing.get_args(hint)]


def _as_declared(parameter: inspect.Parameter, value: Any) -> Any:
    """Converts a list to an array if the parameter declares one.

    A spec holds arrays as lists, for which `*` and `+` would mean something else.
    """
    if not (isinstance(value, list) and is_array_typed(parameter)):
        return value
    is_index = isinstance(parameter.default, np.ndarray) and all(
        isinstance(each, int) for each in jax.tree.leaves(value)
    )
    return np.asarray(value) if is_index else jnp.asarray(value)


def build_from(build: Callable[..., Built], settings: Mapping[str, Any], *context: Any) -> Built:
    """Calls `build` with the context and with those settings that it has parameters for."""
    named = list(inspect.signature(build).parameters.values())[len(context) :]
    # A parameter whose default is a function is never filled from the spec, whatever its name.
    parameters = [each for each in named if each.default is each.empty or not callable(each.default)]
    return build(
        *context, **{each.name: _as_declared(each, settings[each.name]) for each in parameters if each.name in settings}
    )
