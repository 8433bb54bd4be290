"""Ctrl-C and SIGTERM, noted when they come and acted on at a safe moment."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Interrupted(KeyboardInterrupt):
    """A run that was stopped with its finished trials stored. Its text says how to go on."""

    def _render_traceback_(self) -> list[str]:
        """What IPython shows in place of a traceback."""
        return ["Stopped. What was finished is stored. Run the cell again to go on."]


class Interrupts:
    def __init__(self) -> None:
        self._deferring = self._pending = False

    def _receive(self, *_: object) -> None:
        if self._pending or not self._deferring:  # a second one will not wait
            raise KeyboardInterrupt
        self._pending = True

    def check(self) -> None:
        if self._pending:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {each: signal.signal(each, self._receive) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for each, handler in before.items():
                signal.signal(each, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Holds a signal back until `check` is called.

        It is for code, such as Ray's, that an exception at any instant would leave in pieces.
        """
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
