"""A store in a folder. zarr's own local store never syncs, so a done mark could outlive its data."""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from mppilab.study.errors import InputError, MppilabError
from mppilab.study.store.backends.base import LOCK, Backend
from mppilab.study.store.backends.folder_lock import folder_lock
from mppilab.study.store.backends.lease import Lease

UNFINISHED = ".partial"


def folder_of(location: str) -> Path:
    try:
        folder = Path(location).expanduser().absolute()
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            folder.stat()
    except RuntimeError:
        raise InputError(
            f"the store's path {location} starts with the home of a user who does not exist. "
            f"Write ~/{location[1:]} for your own home, or ./{location} for that very name."
        ) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"the store's path {location[:200]!r} cannot be used: {cause}. Choose another.") from None
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{location} is a file, not a store. A store is a folder that `mppilab run` makes.")
    return folder


class LocalBackend(Backend):
    threads = 8

    def __init__(self, location: str) -> None:
        self.location = location
        self._root = folder_of(location)
        self._unsynced: set[Path] = set()
        self._guard = threading.Lock()
        self._lease: Lease | None = None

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
            self._confirm_lease()
            self._make(path.parent)
            with unfinished.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            self._confirm_lease()
            unfinished.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            raise self._cannot_write(error) from error
        with self._guard:
            self._unsynced.add(path.parent)

    def _confirm_lease(self) -> None:
        if self._lease:
            self._lease.confirm()

    def _make(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make(folder.parent)
            folder.mkdir(exist_ok=True)
            with self._guard:
                self._unsynced.add(folder.parent)

    def delete(self, key: str) -> None:
        path = self._root / key
        self._confirm_lease()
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
        with contextlib.ExitStack() as stack:
            try:
                self._make((self._root / LOCK).parent)
                self._lease = stack.enter_context(folder_lock(self._root / LOCK, self.busy))
            except OSError as error:
                raise self._cannot_write(error) from error
            yield

    def _cannot_write(self, error: OSError) -> MppilabError:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return MppilabError(
                f"no space is left on the disk of {self.location} ({error.strerror}). What was stored is safe: "
                "free some space and run the same command again."
            )
        kind = MppilabError if error.errno == errno.EIO else InputError
        return kind(f"cannot write to {self.location}: {error.strerror}. Choose a store in a folder you can write to.")
