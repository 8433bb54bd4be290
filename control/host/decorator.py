"""The mark of a controller that runs as ordinary Python."""

from collections.abc import Callable
from typing import Any, TypeVar

Build = TypeVar("Build", bound=Callable[..., Any])


def plain_python(build: Build) -> Build:
    """Marks a controller that is written in NumPy, PyTorch, CasADi or anything else that JAX cannot trace.

    Use it as a decorator. The controller meets the same worlds and disturbances as the bundled ones.

    Args:
        build: `build(system, **keys)` is called at the start of each episode. It gets the spec's keys as ordinary
            values, and the episode's `seed` if it has such a parameter. It returns `act(x, t)`, which takes the state,
            (n,), and the seconds since the episode began, and gives the control, (m,), as anything array-like.
            `system.dynamics` and `system.cost` take and return NumPy arrays, for one state or a batch.

    Returns:
        `build` itself, which can still be called as before.

    Example:
        >>> from mppilab.control import plain_python
        >>> @plain_python
        ... def damper(system, gain=2.0):
        ...     return lambda x, t: [-gain * x[1]]
        >>> damper(None)([0.0, 0.5], 0.0)
        [-1.0]
    """
    build.is_plain_python = True  # type: ignore[attr-defined]
    return build


def is_plain_python(build: object) -> bool:
    return getattr(build, "is_plain_python", False)
