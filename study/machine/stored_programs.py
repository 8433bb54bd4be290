"""Compiled programs, kept on disk between runs.

One that is made of mppilab's code alone is known by its settings, and loads without being traced. A user's code may
read anything, so it is traced every time, and its program is known by the operations and constants of that trace.
"""

import contextlib
import functools
import gc
import hashlib
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from mppilab.control.tuned.compiling import Compilation, can_serialise, compilations_through, deserialised, serialised
from mppilab.control.tuned.runtime import jax_environment

Made = TypeVar("Made")
Notes = TypeVar("Notes")

_MOST_KEPT = 400  # programs, of about a megabyte each
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_WORTH_KEEPING_SECONDS = 0.1  # of compiling. JAX also compiles every single operation that is called outside `jit`


@functools.cache
def _source_digest() -> str:
    top = Path(__file__).parents[2]
    files = sorted(path for package in ("control", "study") for path in (top / package).rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


def _folder() -> Path | None:
    folder = jax_environment("cpu").get("JAX_COMPILATION_CACHE_DIR")
    return Path(folder, "whole") if folder and jax.config.jax_enable_compilation_cache else None  # type: ignore[attr-defined]


def _name(identity: Hashable, device: Any) -> str:
    variables = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
    described = identity, _source_digest(), variables, versions, device.device_kind, jax.config.read("jax_enable_x64")
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _save(path: Path, dump: Callable[[], bytes]) -> None:
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        content = dump()
        path.parent.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(hashlib.sha256(content).digest() + content)
        unfinished.replace(path)
        for unused in sorted(path.parent.iterdir(), key=lambda each: each.stat().st_mtime)[:-_MOST_KEPT]:
            unused.unlink()


@contextlib.contextmanager
def _apart_from_jax_cache() -> Iterator[list[str]]:
    """Keeps what is compiled in the block out of JAX's own cache, and yields a list of JAX's events.

    A program that came from that cache would serialise without its machine code.
    """
    setting, events = "jax_persistent_cache_min_compile_time_secs", list[str]()

    def listen(event: str, **_: Any) -> None:
        events.append(event)

    before = getattr(jax.config, setting)
    jax.config.update(setting, math.inf)
    jax.monitoring.register_event_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(listen)
        jax.config.update(setting, before)


def _kept_at(
    path: Path, make: Callable[[], Made], dump: Callable[[Made], bytes], load: Callable[[bytes], Made], least: float = 0
) -> Made:
    """Loads the result from `path`, or else calls `make`.

    Its result is saved there if it took at least `least` seconds.
    """
    with contextlib.suppress(Exception):  # whatever is wrong with it, it is made again
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            path.touch()
            return load(content[32:])
    started = time.perf_counter()
    with _apart_from_jax_cache() as events:
        made = make()
    if "/jax/compilation_cache/cache_hits" not in events and time.perf_counter() - started >= least:
        _save(path, lambda: dump(made))
    return made


@contextlib.contextmanager
def _quick_tracing() -> Iterator[None]:
    """Speeds up tracing in the block, with fewer garbage collections and no Python stack for each operation."""
    setting, thresholds = "jax_traceback_in_locations_limit", gc.get_threshold()
    before = getattr(jax.config, setting)
    jax.config.update(setting, 0)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        jax.config.update(setting, before)


def kept_by_trace() -> contextlib.AbstractContextManager[None]:
    """Keeps what JAX compiles in the block on disk, for later traces that give the same operations."""
    if (folder := _folder()) is None:
        return contextlib.nullcontext()

    def executable(asked: Compilation) -> Any:
        return _kept_at(folder / asked.key, asked.compile, asked.dump, asked.load, _WORTH_KEEPING_SECONDS)

    return compilations_through(executable)


@_quick_tracing()
def compiled_once(identity: Hashable, make: Callable[[], tuple[Any, Notes]]) -> tuple[Any, Notes]:
    """Returns what `make` gives, a compiled function and notes on it, from the disk if this `identity` is kept there.

    With an `identity` of None, `make` is always called.
    """
    if identity is None or not can_serialise() or (folder := _folder()) is None:
        with kept_by_trace():
            return make()
    device = jax.config.jax_default_device or jax.devices()[0]  # type: ignore[attr-defined]

    def dump(made: tuple[Any, Notes]) -> bytes:
        return pickle.dumps((serialised(made[0]), made[1]))

    def load(content: bytes) -> tuple[Any, Notes]:
        parts, notes = pickle.loads(content)
        return deserialised(parts, device), notes

    return _kept_at(folder / _name(identity, device), make, dump, load)
