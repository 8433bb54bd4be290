"""The user's code and data that a study holds, by the relative names that its settings use."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

PRIVATE = "_mppilab"  # the folder of a store that holds these files, and all else that is no array


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class HeldFiles(Mapping[str, bytes]):
    """A mapping from names to contents.

    Each file is known by its digest, and fetched only when it is read, since most commands read none.
    """

    def __init__(self, digests: Mapping[str, str] | None = None, fetch: Callable[[str], bytes] | None = None) -> None:
        self.digests, self._fetch = dict(digests or {}), fetch
        self._contents: dict[str, bytes] = {}
        self.copies: dict[str, Path] = {}  # the paths of the copies that this process has written to disk

    @classmethod
    def of(cls, contents: Mapping[str, bytes]) -> "HeldFiles":
        files = cls()
        for name, content in contents.items():
            files.add(name, content)
        return files

    def add(self, name: str, content: bytes) -> None:
        self._contents[name], self.digests[name] = content, digest(content)

    def joined(self, newer: "HeldFiles") -> "HeldFiles":
        return HeldFiles(self.digests | newer.digests, lambda name: (newer if name in newer else self)[name])

    def __getitem__(self, name: str) -> bytes:
        if name not in self._contents and name in self.digests and self._fetch:
            self._contents[name] = self._fetch(name)
        return self._contents[name]

    def __contains__(self, name: object) -> bool:
        return name in self.digests

    def __iter__(self) -> Iterator[str]:
        return iter(self.digests)

    def __len__(self) -> int:
        return len(self.digests)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldFiles) and self.digests == other.digests

    def __repr__(self) -> str:
        return f"HeldFiles({self.digests})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the contents too, since another process may not be able to reach the store."""
        return HeldFiles.of, (dict(self),)
