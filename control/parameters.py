"""Types for the parameters of a `build` function. A spec's values are checked against them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from annotated_types import Ge, Gt, Le, Lt

from mppilab.control.stream import MAX_COLUMNS

Positive = Annotated[float, Gt(0)]
NonNegative = Annotated[float, Ge(0)]
Fraction = Annotated[float, Ge(0), Lt(1)]
Count = Annotated[int, Ge(1), Lt(2**31)]
Rollouts = Annotated[int, Ge(1), Le(MAX_COLUMNS)]
Horizon = Annotated[int, Ge(1), Le(1000)]

Built = TypeVar("Built")


def build_from(build: Callable[..., Built], settings: Mapping[str, Any], *context: Any) -> Built:
    """Calls `build` with the context and with those settings that it has parameters for."""
    names = list(inspect.signature(build).parameters)[len(context) :]
    return build(*context, **{name: settings[name] for name in names if name in settings})
