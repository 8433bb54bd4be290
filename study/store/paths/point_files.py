"""A point's kept paths in one file, so that one write replaces them all."""

import hashlib
import io
import json
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppilab.study.description import Point
from mppilab.study.held_files import PRIVATE
from mppilab.study.kinds.kept_paths import KeptPath
from mppilab.study.store.backends.base import Backend

FOLDER = f"{PRIVATE}/paths"
BY_STEP = ("state", "control", "effective_samples")


def key_of(point: Point) -> str:
    return f"{FOLDER}/{point.settings.digest}.npz"


def encoded(paths: Sequence[KeptPath]) -> bytes:
    about = json.dumps([[[*each[:4], len(each.state)] for each in paths], paths[0].facts], sort_keys=True)
    arrays: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in paths]) for name in BY_STEP}
    np.savez(content := io.BytesIO(), about=np.frombuffer(about.encode(), np.uint8), **arrays)
    return content.getvalue() + hashlib.sha256(content.getvalue()).digest()


def read_held(backend: Backend, key: str) -> list[KeptPath]:
    """The paths in one point's file, in the order of their trials. A file that is missing or damaged has none."""
    if (content := backend.get(key)) is None or hashlib.sha256(content[:-32]).digest() != content[-32:]:
        return []
    with zipfile.ZipFile(io.BytesIO(content[:-32])) as archive:
        about, *arrays = (np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in ("about", *BY_STEP))
    heads, facts = json.loads(about.tobytes())
    parts = (np.split(each, np.cumsum([head[-1] for head in heads])[:-1]) for each in arrays)
    return [KeptPath._make([*head[:-1], *own, facts]) for head, *own in zip(heads, *parts, strict=True)]
