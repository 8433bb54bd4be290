"""Fetches chunks side by side before they are asked for, where each request takes a round trip."""

import itertools
import threading
from collections.abc import Iterable

from mppilab.study.store.backends.base import Backend

_HELD_BYTES = 64 << 20


class ReadAhead:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._held: dict[str, bytes | None] = {}
        self._guard = threading.Lock()

    def fetch(self, keys: Iterable[str]) -> None:
        """Unless the first key is held already, fetches it and as many of the next as the backend has threads for."""
        keys = iter(keys)
        if (first := next(keys)) in self._held:
            return
        wanted = [first, *itertools.islice((key for key in keys if key not in self._held), self._backend.threads - 1)]
        contents = self._backend.each(self._backend.get, wanted)
        with self._guard:
            size = sum(len(each or b"") for each in self._held.values())
            while size > _HELD_BYTES:
                size -= len(self._held.pop(next(iter(self._held))) or b"")
            self._held.update(zip(wanted, contents, strict=True))

    def get(self, key: str) -> bytes | None:
        with self._guard:
            if key in self._held:
                return self._held[key]
        return self._backend.get(key)
