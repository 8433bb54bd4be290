"""The mark of a controller that runs as ordinary Python."""

from collections.abc import Callable
from typing import Any, TypeVar

Build = TypeVar("Build", bound=Callable[..., Any])


def plain_python(build: Build) -> Build:
    """Marks a controller that is written in NumPy, PyTorch, CasADi or anything else that JAX cannot trace.

    `build(system, **keys)` is called at the start of each episode, with the spec's keys as ordinary values, and with
    that episode's `seed` if it has such a parameter. It returns a function of the state (n,) and the seconds since the
    episode began, which gives the control (m,) as anything array-like. `system.dynamics` and `system.cost` take and
    return NumPy arrays, for one state or a batch. The function itself is left as it is.
    """
    build.is_plain_python = True  # type: ignore[attr-defined]
    return build


def is_plain_python(build: object) -> bool:
    return getattr(build, "is_plain_python", False)
