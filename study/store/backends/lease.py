"""A writer's lock, for where the system offers none that ends with its holder.

The writer rewrites it every beat, and a lock that stays unchanged for a whole lease is a dead writer's. Others watch it
for changes and read no timestamp, so clocks need not agree.
"""

import abc
import contextlib
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mppilab.study.errors import MppilabError

BEAT_SECONDS = 1.0
LEASE_SECONDS = 10.0
_MOST_SWAPS = 4  # for one renewal


class Version(NamedTuple):
    content: bytes
    tag: str


class Lease(abc.ABC):
    def __init__(self, busy: Callable[[], MppilabError]) -> None:
        self._busy = busy
        self._name, self._beats = uuid.uuid4().hex, itertools.count()
        self._held: Version | None = None
        self._renewed = 0.0
        self._renewing = threading.Lock()

    @abc.abstractmethod
    def read(self) -> Version | None: ...

    @abc.abstractmethod
    def swap(self, old: Version | None, content: bytes) -> Version | None:
        """Writes the lock only if it is still `old`. Returns the new version, or None if it had changed."""

    @abc.abstractmethod
    def remove(self) -> None: ...

    def next_content(self) -> bytes:
        return f"{self._name} {next(self._beats)}".encode()

    def _is_own(self, found: Version | None) -> bool:
        return found is not None and found.content.startswith(self._name.encode())

    def _write_over(self, old: Version | None) -> None:
        started = time.monotonic()
        for _ in range(_MOST_SWAPS):
            if new := self.swap(old, self.next_content()):
                self._held, self._renewed = new, started
                return
            # If the lock is still its own, an earlier write arrived and its reply did not.
            if not self._is_own(old := self.read()):
                self._held = None
                raise self._busy()
        raise MppilabError(
            f"the store's lock could not be renewed in {_MOST_SWAPS} tries, though no other run holds it. "
            "What was stored is safe; try again."
        )

    def acquire(self) -> None:
        found, deadline = self.read(), time.monotonic() + LEASE_SECONDS
        while found and not self._is_own(found) and time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 2)
            seen, found = found, self.read()
            if found not in (seen, None):
                raise self._busy()
        self._write_over(found)

    def confirm(self, now: bool = False) -> None:
        """Raises unless this is still the writer, and will be for half a lease."""
        if not now and self._held and time.monotonic() - self._renewed < LEASE_SECONDS / 2:
            return
        with self._renewing:
            if not self._held:
                raise self._busy()
            if now or time.monotonic() - self._renewed >= LEASE_SECONDS / 2:
                self._write_over(self._held)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Renews an acquired lease on a thread during the block, and then gives it up."""
        finished = threading.Event()

        def beat() -> None:
            while not finished.wait(BEAT_SECONDS):
                with contextlib.suppress(Exception):  # the next write meets the same trouble, and deals with it
                    self.confirm(now=True)

        heart = threading.Thread(target=beat, daemon=True)
        heart.start()
        try:
            yield
        finally:
            finished.set()
            heart.join()
            # Tried once: a second try might remove a successor's lock, and one that is left expires.
            with contextlib.suppress(Exception):
                self.confirm(now=True)
                self.remove()
            self._held = None
