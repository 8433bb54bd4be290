"""The user's files in a store: two compressed copies of each, named by its digest."""

import contextlib
from collections.abc import Collection, Iterable

from numcodecs import Zstd

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import PRIVATE, HeldFiles, digest
from mppilab.study.store.backends.base import Backend

FOLDER = f"{PRIVATE}/files"

_ZSTD = Zstd(level=1)


def _keys(known_as: str) -> tuple[str, str]:
    return f"{FOLDER}/{known_as}", f"{FOLDER}/{known_as}.spare"


def _sound_content(backend: Backend, key: str, known_as: str) -> bytes | None:
    packed = backend.get(key)
    with contextlib.suppress(RuntimeError, ValueError, MemoryError):
        if packed and digest(content := bytes(_ZSTD.decode(packed))) == known_as:
            return content
    return None


def fetch_file(backend: Backend, digests: dict[str, str], name: str) -> bytes:
    for key in _keys(digests[name]):
        if (content := _sound_content(backend, key, digests[name])) is not None:
            return content
    raise MppilabError(
        f"both copies of {name} in {backend.location} are damaged. Run its spec into the store to restore them."
    )


def _copies(files: HeldFiles) -> dict[str, str]:
    """A file's name, by the key of each copy."""
    return {key: name for name, known_as in files.digests.items() for key in _keys(known_as)}


def damaged_copies(backend: Backend, files: HeldFiles) -> list[str]:
    copies = _copies(files)
    lost = backend.each(lambda key: _sound_content(backend, key, files.digests[copies[key]]) is None, copies)
    return [key for key, is_lost in zip(copies, lost, strict=True) if is_lost]


def write_copies(backend: Backend, files: HeldFiles, keys: Iterable[str]) -> None:
    copies = _copies(files)
    backend.each(lambda key: backend.put(key, bytes(_ZSTD.encode(files[copies[key]]))), keys)
    backend.sync()


def new_copies(files: HeldFiles, stored: Collection[str]) -> list[str]:
    """The keys of the files whose digests are not among the stored ones."""
    return [key for key, name in _copies(files).items() if files.digests[name] not in stored]
