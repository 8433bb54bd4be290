"""A store in a folder. zarr's own local store never syncs, so a done mark could outlive its data."""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import filelock

from mppilab.study.errors import InputError, MppilabError
from mppilab.study.store.backends.base import LOCK, Backend

UNFINISHED = ".partial"


class LocalBackend(Backend):
    threads = 8

    def __init__(self, location: str) -> None:
        self.location = location
        self._root = Path(location).expanduser().absolute()
        self._unsynced: set[Path] = set()
        self._guard = threading.Lock()
        if self._root.exists() and not self._root.is_dir():
            raise InputError(f"{location} is a file, not a store. A store is a folder that `mppilab run` makes.")

    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self._root}/{key}", "rb", buffering=0) as stream:
                return stream.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put(self, key: str, content: bytes) -> None:
        path = self._root / key
        unfinished = path.with_name(path.name + UNFINISHED)
        try:
            self._make(path.parent)
            with unfinished.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            unfinished.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            raise self._cannot_write(error) from error
        with self._guard:
            self._unsynced.add(path.parent)

    def _make(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make(folder.parent)
            folder.mkdir(exist_ok=True)
            with self._guard:
                self._unsynced.add(folder.parent)

    def delete(self, key: str) -> None:
        path = self._root / key
        path.unlink(missing_ok=True)
        with self._guard:
            self._unsynced.add(path.parent)
        with contextlib.suppress(OSError):
            for folder in path.parents[: key.count("/")]:
                folder.rmdir()
                with self._guard:
                    self._unsynced.add(folder.parent)

    def sync(self) -> None:
        with self._guard:
            folders, self._unsynced = self._unsynced, set()
        if os.name == "posix":
            self.each(self._sync_folder, folders)

    def _sync_folder(self, folder: Path) -> None:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EINVAL):  # emptied since, or a file system without it
                raise self._cannot_write(error) from error

    def listing(self) -> Iterator[str]:
        for folder, _, names in os.walk(self._root):
            prefix = Path(folder).relative_to(self._root).as_posix()
            yield from (name if prefix == "." else f"{prefix}/{name}" for name in names)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system's file lock, which ends with the process that holds it."""
        lock = filelock.FileLock(self._root / LOCK, timeout=1)
        try:
            self._make((self._root / LOCK).parent)
            lock.acquire()
        except filelock.Timeout:
            raise self.busy() from None
        except OSError as error:
            raise self._cannot_write(error) from error
        try:
            yield
        finally:
            lock.release()

    def _cannot_write(self, error: OSError) -> MppilabError:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return MppilabError(
                f"no space is left on the disk of {self.location} ({error.strerror}). What was stored is safe: "
                "free some space and run the same command again."
            )
        kind = MppilabError if error.errno == errno.EIO else InputError
        return kind(f"cannot write to {self.location}: {error.strerror}. Choose a store in a folder you can write to.")
