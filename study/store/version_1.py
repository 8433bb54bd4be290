"""The root of a version-1 store, in today's terms. Its arrays need no change."""

import base64
import zlib
from typing import Any

from mppilab.study.held_files import HeldFiles


def _unpacked(file: dict[str, str]) -> bytes:
    return file["text"].encode() if "text" in file else zlib.decompress(base64.b64decode(file["zlib_base64"]))


def upgraded(data: dict[str, Any]) -> tuple[dict[str, Any], HeldFiles]:
    """The study's data, and the files that version 1 kept inside it."""
    files = HeldFiles.of({name: _unpacked(file) for name, file in data["files"].items()})
    precision = data["precision"] and {**data["precision"], "rule": 1}
    return {**data, "files": files.digests, "precision": precision, "stops": []}, files
