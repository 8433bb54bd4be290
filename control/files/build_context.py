"""What passes between a study and the readers that a system's own function calls, such as `read_maps`."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_UNCORRECTED: ContextVar[bool] = ContextVar("uncorrected", default=False)
_MAPS: ContextVar[list[Any] | None] = ContextVar("maps", default=None)


def is_uncorrected() -> bool:
    """Whether the system is being built for a store of format 1 or 2, whose trials keep those releases' rules."""
    return _UNCORRECTED.get()


@contextlib.contextmanager
def building(uncorrected: bool) -> Iterator[None]:
    token = _UNCORRECTED.set(uncorrected)
    try:
        yield
    finally:
        _UNCORRECTED.reset(token)


@contextlib.contextmanager
def maps_read() -> Iterator[list[Any]]:
    """Yields a list that collects the `OccupancyMaps` read inside the block, so that a study can check them."""
    found: list[Any] = []
    token = _MAPS.set(found)
    try:
        yield found
    finally:
        _MAPS.reset(token)


def note_maps(maps: Any) -> None:
    if (found := _MAPS.get()) is not None:
        found.append(maps)
