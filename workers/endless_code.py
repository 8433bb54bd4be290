"""Stops the user's Python where it never returns, as in a `while True` that is being traced."""

import contextlib
import signal
import threading
import warnings
from collections.abc import Iterator
from types import FrameType

from mppilab.study.errors import MppilabWarning

_LOOK_SECONDS = 0.5
_SHARE_IN_JAX = 0.1  # tracing a long function is slow too, so time inside JAX counts for less
_WARN_SECONDS = 20.0


class EndlessCode(TimeoutError):
    """The user's code did not return. It is raised at their own line, so that it is reported like any error there."""


class _Watch:
    def __init__(self, traced_seconds: float, seconds: float) -> None:
        self._traced_seconds, self._seconds = traced_seconds, seconds
        self._call: FrameType | None = None
        self._taken, self._warned = 0.0, False

    def look(self, _: int, frame: FrameType | None) -> None:
        line, call, in_jax, traced = "", None, False, False
        while frame:
            module = str(frame.f_globals.get("__name__"))
            if module.startswith("_mppilab_user_"):
                line, call = line or f"{frame.f_code.co_filename}:{frame.f_lineno}", frame
            elif module.startswith("jax."):
                in_jax, traced = in_jax or call is None, call is not None
            frame = frame.f_back
        if call is None or call is not self._call:
            self._call, self._taken = call, 0.0
            return
        self._taken += _LOOK_SECONDS * (_SHARE_IN_JAX if in_jax else 1)
        if self._taken >= (limit := self._traced_seconds if traced else self._seconds):
            self._taken = 0.0
            raise EndlessCode(f"it did not return in {limit:g} s. Look for an endless loop, or raise --timeout")
        if self._taken >= min(_WARN_SECONDS, limit / 2) and not self._warned:
            self._warned = True
            warnings.warn(f"{line} has not returned in {self._taken:.0f} s.", MppilabWarning, stacklevel=1)


@contextlib.contextmanager
def endless_code_stopped(traced_seconds: float, seconds: float) -> Iterator[None]:
    """Raises EndlessCode in any call of the user's code that takes too long inside the block.

    The limit is `traced_seconds` while JAX traces it, and `seconds` otherwise. It needs the main thread's alarm, and
    does nothing without.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or not hasattr(signal, "setitimer") or signal.getitimer(signal.ITIMER_REAL)[0]:
        yield
        return
    before = signal.signal(signal.SIGALRM, _Watch(traced_seconds, seconds).look)
    signal.setitimer(signal.ITIMER_REAL, _LOOK_SECONDS, _LOOK_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if before is None else before)
