"""What the rest of the store needs from a folder or a bucket."""

import abc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import PRIVATE

# A zarr group of its own, so that other readers pass it over in silence.
LOCK = f"{PRIVATE}/lock"

Item = TypeVar("Item")
Result = TypeVar("Result")


class Backend(abc.ABC):
    """A store's files, by key.

    A write replaces a whole file, at once or not at all, and is durable after the next `sync`.
    """

    location: str
    threads: int
    is_remote = False

    @abc.abstractmethod
    def get(self, key: str) -> bytes | None: ...

    @abc.abstractmethod
    def put(self, key: str, content: bytes) -> None: ...

    def update(self, key: str, change: Callable[[bytes | None], bytes]) -> None:
        self.put(key, change(self.get(key)))

    @abc.abstractmethod
    def delete(self, key: str) -> None: ...

    @abc.abstractmethod
    def sync(self) -> None: ...

    @abc.abstractmethod
    def listing(self) -> Iterator[str]: ...

    @abc.abstractmethod
    def locked(self) -> AbstractContextManager[None]:
        """Makes this the only writer, or raises."""

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Maps `work` over the items on several threads, since most of it is waiting."""
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def busy(self) -> MppilabError:
        return MppilabError(
            f"another run is writing to {self.location}, and holds its lock. Wait for it or stop it; "
            "`status` and `table` work meanwhile."
        )
