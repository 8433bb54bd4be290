"""Times a call on a machine that has other work."""

import functools
import os
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_SCHEDULER = "/proc/self/schedstat"


@functools.cache
def _scheduler_counts() -> int | None:
    """Kept open, since opening it takes longer than many a control step. Only Linux has it."""
    return os.open(_SCHEDULER, os.O_RDONLY) if os.path.exists(_SCHEDULER) else None


def _queued_seconds() -> float:
    """How long the main thread has waited for a core."""
    return 0.0 if (counts := _scheduler_counts()) is None else int(os.pread(counts, 100, 0).split()[1]) / 1e9


def timed(call: Callable[[], Result], may_wait: bool = True) -> tuple[Result, float]:
    """The result, and the call's seconds without those in which other programs held its core.

    That is its processor time, unless it `may_wait` for a subprocess or a device.
    """
    queued, wall, processor = _queued_seconds(), time.perf_counter(), time.process_time()
    result = call()
    processor, wall = time.process_time() - processor, time.perf_counter() - wall
    return result, max(wall - (_queued_seconds() - queued), processor) if may_wait else processor
