"""The store's root document. Writing it is the one step that changes what a store is."""

import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mppilab.study.as_json import from_data, resolved_spec, to_data
from mppilab.study.description import Study, Verdict
from mppilab.study.errors import InputError, MppilabError
from mppilab.study.held_files import PRIVATE, HeldFiles
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.formats.later_keys import upgraded
from mppilab.study.store.formats.roots import from_version_1, from_version_2
from mppilab.study.store.layout import Layout
from mppilab.study.store.stored_files import fetch_file
from mppilab.study.trial_warnings import Doubts

FORMAT_VERSION = 3

ROOT = "zarr.json"
SPARE_ROOT = f"{PRIVATE}/root.json"

_OWN_ATTRIBUTES = ("format_version", "spec", "platforms", "mppilab", "mppilab_sha256")
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_EMPTY_GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}


@dataclass(frozen=True)
class Manifest:
    study: Study
    generation: int = 0
    platforms: tuple[Mapping[str, str], ...] = ()  # the versions and devices that `computed_by` points at
    retired: tuple[str, ...] = ()  # arrays that an earlier generation had
    foreign: Mapping[str, Any] = field(default_factory=dict)  # attributes that the user added
    stops: Mapping[int, int] = field(default_factory=dict)  # by point, the trials that the stopping rule settled on
    verdicts: Mapping[int, Verdict] = field(default_factory=dict)  # of the points that a question has stopped
    doubts: Doubts = field(default_factory=dict)
    made_in: int = FORMAT_VERSION  # the format that it began in, whose defaults it keeps
    older_root: Mapping[str, Any] | None = None  # an earlier format's sealed attributes, until a write replaces them

    @property
    def format_version(self) -> int:
        return self.older_root["format_version"] if self.older_root else FORMAT_VERSION

    @property
    def has_draws(self) -> bool:
        """Whether the store keeps its trials' draws. One that began in an earlier format has none, and gains none."""
        return self.made_in >= 3

    @property
    def separate_files(self) -> HeldFiles:
        """The study's files that the store keeps outside its root. Version 1 kept them all inside."""
        return HeldFiles() if self.format_version == 1 else self.study.files

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.study, self.generation)

    @functools.cached_property
    def documents(self) -> dict[str, Any]:
        """Every JSON file of the store, by key. The root comes first."""
        verdicts = [[number, *verdict] for number, verdict in sorted(self.verdicts.items())]
        sealed = self.older_root or {
            "format_version": FORMAT_VERSION,
            "spec": resolved_spec(self.study),
            "platforms": [dict(each) for each in self.platforms],
            "mppilab": {
                "generation": self.generation,
                "retired": list(self.retired),
                "stops": [list(each) for each in sorted(self.stops.items())],
                **({"verdicts": verdicts} if verdicts else {}),
                "doubts": [[list(index), list(found)] for index, found in sorted(self.doubts.items())],
                "made_in": self.made_in,
                **to_data(self.study, as_stored=True),
            },
        }
        members = {name: array.metadata() for name, array in self.layout.arrays.items()}
        attributes = {**sealed, "mppilab_sha256": _seal(sealed)}
        spare = {
            **_EMPTY_GROUP,
            "attributes": attributes,
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
        }
        root = {**spare, "attributes": {**self.foreign, **attributes}}
        own = {f"{name}/zarr.json": metadata for name, metadata in (members | {PRIVATE: _EMPTY_GROUP}).items()}
        return {ROOT: root, SPARE_ROOT: spare, **own}


def encoded(document: Any) -> bytes:
    return json.dumps(document).encode()


def parsed(content: bytes | None) -> Any:
    try:
        return json.loads(content or b"")
    except ValueError:
        return None


def _seal(attributes: Mapping[str, Any]) -> str:
    sealed = {name: attributes.get(name) for name in _OWN_ATTRIBUTES[:-1]}
    return hashlib.sha256(json.dumps(sealed, sort_keys=True).encode()).hexdigest()


def _manifest(backend: Backend, attributes: dict[str, Any]) -> Manifest:
    data, older_root = attributes["mppilab"], None
    fetch: Callable[[str], bytes] = functools.partial(fetch_file, backend, data["files"])
    if attributes["format_version"] == 1:
        data, files = from_version_1(data)
        fetch = files.__getitem__
    if attributes["format_version"] < FORMAT_VERSION:
        data, older_root = from_version_2(data), {name: attributes[name] for name in _OWN_ATTRIBUTES[:-1]}
    return Manifest(
        study=upgraded(from_data(data, fetch), data["made_in"]),
        generation=data["generation"],
        platforms=tuple(attributes["platforms"]),
        retired=tuple(data["retired"]),
        foreign={name: value for name, value in attributes.items() if name not in _OWN_ATTRIBUTES},
        stops=dict(data["stops"]),
        verdicts={number: Verdict(*words) for number, *words in data.get("verdicts", ())},
        doubts={tuple(index): tuple(found) for index, found in data["doubts"]},
        made_in=data["made_in"],
        older_root=older_root,
    )


def read_manifest(backend: Backend) -> Manifest | None:
    """Reads the manifest from the root, or from its spare if the root is damaged. None if there is no study yet."""
    ours = False
    for key in (ROOT, SPARE_ROOT):
        content = backend.get(key)
        document = parsed(content)
        attributes = document.get("attributes") if isinstance(document, dict) else None
        ours |= key == SPARE_ROOT and content is not None
        if not isinstance(attributes, dict) or "mppilab" not in attributes:
            continue
        ours = True
        if isinstance(version := attributes.get("format_version"), int) and version > FORMAT_VERSION:
            raise InputError(
                f"{backend.location} has format version {version}, from a newer mppilab. This one reads "
                f"up to version {FORMAT_VERSION}. Upgrade mppilab to open it."
            )
        if attributes.get("mppilab_sha256") == _seal(attributes):
            return _manifest(backend, attributes)
    if ours:
        raise MppilabError(
            f"both {ROOT} and {SPARE_ROOT} in {backend.location} are damaged. Restore one from a backup."
        )
    return None


def existing_manifest(backend: Backend) -> Manifest:
    if manifest := read_manifest(backend):
        return manifest
    raise InputError(f"there is no study at {backend.location}. Check the path, or start one with `mppilab run`.")


def refuse_if_occupied(backend: Backend) -> None:
    """Raises InputError if a location that holds no study holds other files."""
    for key in backend.listing():
        if not key.startswith(f"{PRIVATE}/") and key not in _CLUTTER:
            raise InputError(
                f"{backend.location} holds {key} and is not a study, so it is left alone. "
                "Give --store a new or empty folder."
            )
