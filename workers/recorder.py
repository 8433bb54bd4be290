"""Writes results in the background, many blocks at a time, so that workers never wait for the disk."""

import threading
import time
from types import TracebackType

from mppilab.study.kinds.kept_paths import KEPT
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import Writer

# Each write rewrites its unfinished chunks, so the pause between writes doubles up to this.
_PAUSE_SECONDS = 2.0
_BACKLOG_BYTES = 128 << 20
_BYTES_AN_ARRAY = 300  # Python's overhead for each array


class Recorder:
    """Writes pieces on a thread of its own.

    On leaving its block, for whatever reason, everything that was added is written.
    """

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._pieces: list[Piece] = []
        self._bytes = 0
        self._closing = False
        self._error: BaseException | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._write_until_closed, daemon=True)

    def __enter__(self) -> "Recorder":
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        if kind is None:
            self.check()

    def check(self) -> None:
        if self._error:
            raise self._error

    def add(self, piece: Piece) -> None:
        """Queues a piece for writing. It waits while the store is too far behind."""
        with self._changed:
            self._changed.wait_for(lambda: self._bytes < _BACKLOG_BYTES or self._error)
            self._pieces.append(piece)
            self._bytes += sum(array.nbytes + _BYTES_AN_ARRAY for array in piece.values.values())
            self._bytes += sum(path.state.nbytes + path.control.nbytes for path in piece.values.get(KEPT, ()) if path)
            self._changed.notify_all()
        self.check()

    def _write_until_closed(self) -> None:
        pause = _PAUSE_SECONDS / 8
        while not self._error:
            with self._changed:
                self._changed.wait_for(lambda: self._pieces or self._closing)
                pieces, self._pieces, self._bytes = self._pieces, [], 0
                self._changed.notify_all()
            if not pieces:
                return
            started = time.monotonic()
            try:
                self._writer.write(pieces)
            except BaseException as error:
                self._error = error
            with self._changed:
                self._changed.notify_all()
                pause = min(2 * pause, _PAUSE_SECONDS)
                left = pause - (time.monotonic() - started)
                self._changed.wait_for(lambda: self._closing or self._bytes >= _BACKLOG_BYTES // 2, left)
