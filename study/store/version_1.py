"""The root of a version-1 store, in today's terms. Its arrays need no change."""

import base64
import zlib
from typing import Any

from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.version_1_fields import as_it_was_read

WITHOUT_KNOTS = {"knots": None, "interpolation": "linear"}


def _unpacked(file: dict[str, str]) -> bytes:
    return file["text"].encode() if "text" in file else zlib.decompress(base64.b64decode(file["zlib_base64"]))


def _in_todays_terms(name: str, values: Any, files: HeldFiles) -> Any:
    """A section with each later key at the value that version 1 always had. A plug-in's own key of that name stays."""
    if name == "files":
        return {each: files.digests[each] for each in values}
    if name == "environment":
        later = {"nominal_control": [0.0] * len(values["control_limits"]), "collisions": "at_steps"}
        return {**later, **values, "noise": {**values["noise"], "mean": None}}
    if name == "controller" and values["kind"] in ("mppi", "predictive_sampling", "cem"):
        values = {**WITHOUT_KNOTS, **values}
    later = {"controller": {"rollout": "auto"}, "plant": {"delay": 0, "substeps": 1}}.get(name)  # type: ignore[assignment]
    return later | values if later else values


def _noise_files(data: dict[str, Any]) -> dict[str, int]:
    """How many cell coordinates each has, by name."""
    environments = [each["environment"] for each in data["sections"] if "environment" in each]
    return {
        field["file"]: len(each["grid"])
        for each in environments
        for field in (each["noise"], (each["noise"]["drift"] or {}).get("to"))
        if field and field["file"]
    }


def upgraded(data: dict[str, Any]) -> tuple[dict[str, Any], HeldFiles]:
    """The study's data, and the files that version 1 kept inside it."""
    contents = {name: _unpacked(file) for name, file in data["files"].items()}
    contents |= {name: as_it_was_read(name, contents[name], count) for name, count in _noise_files(data).items()}
    files = HeldFiles.of(contents)
    precision = data["precision"] and {**data["precision"], "rule": 1}
    sections = [
        {name: _in_todays_terms(name, values, files) for name, values in each.items()} for each in data["sections"]
    ]
    added = {"stops": [], "doubts": [], "kept_defaults": {"environment.collisions": "at_steps"}}
    return {**data, **added, "files": files.digests, "precision": precision, "sections": sections}, files
