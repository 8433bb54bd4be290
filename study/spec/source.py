"""Where a spec comes from: a file, a bundled study's name, or a mapping."""

import json
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mppilab.study import limits
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.base import TrialKind
from mppilab.study.kinds.registry import implied_kind
from mppilab.study.text import decode

Spec = str | os.PathLike[str] | Mapping[str, Any]

BUNDLED_STUDIES = Path(__file__).parents[1] / "bundled"


class Source(NamedTuple):
    text: str
    shown_as: str
    folder: Path  # the folder to which its files' names are relative
    default_name: str


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED_STUDIES.glob("*.yaml"))


def as_text(value: Any) -> str:
    """Python data as a spec's text."""

    def simpler(other: Any) -> Any:
        if isinstance(other, Mapping):
            return dict(other)
        if hasattr(other, "tolist"):
            return other.tolist()
        return list(other) if isinstance(other, range) else str(other)

    return json.dumps(value, default=simpler, ensure_ascii=False)


def read_source(spec: Spec) -> Source:
    if isinstance(spec, Mapping):
        return Source(as_text(spec), "spec", Path.cwd(), "study")
    if os.fspath(spec) == "-":
        return Source(_text(sys.stdin.buffer, "stdin"), "stdin", Path.cwd(), "study")
    shown, path = os.fspath(spec), Path(os.path.expanduser(spec))  # Path's own fails on ~name of no user
    if not path.is_file() and shown.lower() in bundled_names():
        path = BUNDLED_STUDIES / f"{shown.lower()}.yaml"
    if path.is_dir():
        raise InputError(f"{shown} is a folder, not a spec. To go on with a store, use `mppilab resume`.")
    if not path.exists():
        near = [str(each) for pattern in ("*.yaml", "*.yml", "*.json") for each in path.parent.glob(pattern)]
        hint = suggestion(shown, [*bundled_names(), *near[:50]])
        raise InputError(f"there is no file or bundled study {shown!r}. {hint}")
    try:
        with path.open("rb") as stream:
            return Source(_text(stream, shown), shown, path.absolute().parent, path.stem)
    except OSError as error:
        raise InputError(f"cannot read {shown}: {error.strerror}.") from None


def _text(stream: Any, shown: str) -> str:
    content = stream.read(limits.SPEC_BYTES + 1)
    if len(content) > limits.SPEC_BYTES:
        limit = limits.in_units(limits.SPEC_BYTES)
        raise InputError(f"{shown} is larger than a spec may be ({limit}). Use ranges, and put data in a .npy file.")
    return decode(content, shown)


def likely_kind(spec: Spec) -> TrialKind[Any]:
    """Guesses the spec's kind from its text, so that workers can start while it is read.

    A wrong guess only costs time.
    """
    try:
        text = "" if spec == "-" or not (isinstance(spec, Mapping) or os.path.isfile(spec)) else read_source(spec).text
    except InputError:
        text = ""
    return implied_kind(re.findall(r"""(?:^|[{,])[ "']*(\w+)["']?[:.]""", text, re.MULTILINE))
