"""Compiled programs that load without being traced again. JAX's own cache spares only the compiling.

It is for programs made of mppilab's code alone. A user's code may read anything, so only its trace can tell
whether it has changed.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import sys
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from mppilab.control.tuned.compiling import can_serialise, deserialised, serialised
from mppilab.control.tuned.runtime import jax_environment

Notes = TypeVar("Notes")

_MOST_KEPT = 200  # of about a megabyte each


@functools.cache
def _source_digest() -> str:
    top = Path(__file__).parents[2]
    files = sorted(path for package in ("control", "study") for path in (top / package).rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


def _place(identity: Hashable, device: Any) -> Path | None:
    folder = jax_environment("cpu").get("JAX_COMPILATION_CACHE_DIR")
    if identity is None or not folder or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    variables = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
    described = identity, _source_digest(), variables, versions, device.device_kind, jax.config.read("jax_enable_x64")
    return Path(folder, "whole", hashlib.sha256(repr(described).encode()).hexdigest())


def _load(path: Path, device: Any) -> tuple[Any, Any] | None:
    with contextlib.suppress(Exception):  # whatever is wrong with it, it is made again
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            parts, notes = pickle.loads(content[32:])
            path.touch()
            return deserialised(parts, device), notes
    return None


def _save(path: Path, compiled: Any, notes: Any) -> None:
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        content = pickle.dumps((serialised(compiled), notes))
        path.parent.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(hashlib.sha256(content).digest() + content)
        unfinished.replace(path)
        for unused in sorted(path.parent.iterdir(), key=lambda each: each.stat().st_mtime)[:-_MOST_KEPT]:
            unused.unlink()


@contextlib.contextmanager
def _apart_from_jax_cache() -> Iterator[list[str]]:
    """A program that came from JAX's cache serialises without its machine code, so these are not put there."""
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


def compiled_once(identity: Hashable, make: Callable[[], tuple[Any, Notes]]) -> tuple[Any, Notes]:
    """What `make` gives: a compiled function, and notes on it. Nothing is kept of an `identity` of None."""
    device = jax.config.jax_default_device or jax.devices()[0]  # type: ignore[attr-defined]
    if not can_serialise() or (path := _place(identity, device)) is None:
        return make()
    if loaded := _load(path, device):
        return loaded
    with _apart_from_jax_cache() as events:
        made = make()
    if "/jax/compilation_cache/cache_hits" not in events:
        _save(path, *made)
    return made
