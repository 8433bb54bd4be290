"""An older store's root in today's shape. Its arrays need no change, and its settings are for `later_keys.py`."""

import base64
import zlib
from typing import Any

from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.version_1_fields import files_as_read


def _unpacked(file: dict[str, str]) -> bytes:
    return file["text"].encode() if "text" in file else zlib.decompress(base64.b64decode(file["zlib_base64"]))


def from_version_1(data: dict[str, Any]) -> tuple[dict[str, Any], HeldFiles]:
    """Converts a root of version 1 to version 2. Also returns the files that version 1 kept inside it."""
    contents = {name: _unpacked(file) for name, file in data["files"].items()}
    files = HeldFiles.of(files_as_read(data["sections"], contents))
    sections = [
        {"files": {name: files.digests[name] for name in each["files"]}} if "files" in each else each
        for each in data["sections"]
    ]
    precision = data["precision"] and {**data["precision"], "rule": 1}
    added = {"stops": [], "doubts": [], "made_in": 1}
    return {**data, **added, "files": files.digests, "precision": precision, "sections": sections}, files


def from_version_2(data: dict[str, Any]) -> dict[str, Any]:
    """Converts a root of version 2 to today's shape.

    That version had one precision for all points, and kept defaults only if it began as version 1.
    """
    precisions = {"precisions": [data["precision"]], "precision_of": [0] * len(data["points"])}
    return {"made_in": 1 if data.get("kept_defaults") else 2, **data, **precisions}
