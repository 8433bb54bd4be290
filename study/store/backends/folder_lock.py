"""The writer's lock in a folder: the system's, which ends with its process, or else a lease."""

import contextlib
import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from mppilab.study.errors import MppilabError
from mppilab.study.store.backends.lease import Lease, Version

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_TRIES, _PAUSE_SECONDS = 10, 0.1  # a writer that was just killed takes a moment to let go
_MOST_READS = 100


class FolderLease(Lease):
    """A lease in a folder.

    Each renewal creates the file with the next number, which only one process can do. The highest number counts.
    """

    def __init__(self, path: Path, busy: Callable[[], MppilabError]) -> None:
        super().__init__(busy)
        self._path = path

    def _file(self, number: int | str) -> Path:
        return self._path.with_name(f"{self._path.name}.{number}")

    def _numbers(self) -> list[int]:
        found = (re.fullmatch(rf"{self._path.name}\.(\d+)", name) for name in os.listdir(self._path.parent))
        return sorted(int(each[1]) for each in found if each)

    def read(self) -> Version | None:
        for _ in range(_MOST_READS):
            if not (numbers := self._numbers()):
                return None
            with contextlib.suppress(FileNotFoundError):  # the writer has just replaced it
                return Version(self._file(numbers[-1]).read_bytes(), str(numbers[-1]))
        raise MppilabError(f"the lock {self._file(numbers[-1])} cannot be read. If no run is writing there, delete it.")

    def swap(self, old: Version | None, content: bytes) -> Version | None:
        number = int(old.tag) + 1 if old else 0
        if self.read() != old:
            return None
        try:
            with self._file(number).open("xb") as stream:
                stream.write(content)
        except FileExistsError:
            return None
        *earlier, highest = self._numbers() or [-1]
        if highest != number or (old and number - 1 not in earlier):  # others went past while this process stalled
            self._file(number).unlink(missing_ok=True)
            return None
        for each in earlier:
            self._file(each).unlink(missing_ok=True)
        return Version(content, str(number))

    def remove(self) -> None:
        if self._held:
            self._file(self._held.tag).unlink()


def _take_system_lock(descriptor: int, busy: Callable[[], MppilabError]) -> bool:
    """Takes the system's lock on the file, or raises `busy()`. Returns False if this file system has no locks."""
    if os.name != "posix":
        return False
    import fcntl

    for _ in range(_TRIES):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            time.sleep(_PAUSE_SECONDS)
        except OSError as error:
            if error.errno in _UNSUPPORTED:
                return False
            raise
    raise busy()


@contextlib.contextmanager
def folder_lock(path: Path, busy: Callable[[], MppilabError]) -> Iterator[Lease | None]:
    """Holds the folder's lock. Yields the lease that each write must confirm, or None under the system's lock."""
    with path.open("ab") as stream:
        if _take_system_lock(stream.fileno(), busy):
            yield None
            return
    lease = FolderLease(path, busy)
    lease.acquire()
    with lease.kept():
        yield lease
