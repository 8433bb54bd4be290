"""Private copies of a study's files, laid out as the user had them, for code that wants a path."""

import atexit
import functools
import posixpath
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mppilab.control.engines import mjcf
from mppilab.study.held_files import HeldFiles, digest

# Formats that name other files, such as a ROS map's YAML.
_NAMING = (".yaml", ".yml", ".json", ".toml", ".ini", ".cfg", ".txt", ".xml", ".urdf", ".sdf", ".gltf", ".mtl")
_LARGEST_NAMING = 4 << 20
_MENTIONS = (r'"([^"\n]+)"', r"'([^'\n]+)'", r"""([^\s"'<>,;=\[\]{}()]+)""", r"(?m)(?:^|^\s*- |[:=>])[ \t]*([^\n<:=]+)")
_FILE_NAME = re.compile(r".{0,250}\.[A-Za-z]\w{0,9}")
_DEEP = "/_" * 40  # a stand-in for the spec's folder, from which a name may go up


def tidy(name: str) -> str:
    """One spelling of a relative path, whichever system it was typed on."""
    return posixpath.normpath(name.replace("\\", "/"))


@functools.lru_cache(maxsize=1024)
def names_in(name: str, content: bytes) -> list[str]:
    """The words in a text file that may name other files, as the study would call those.

    An absolute path is taken to mean the file of that name beside this one.
    """
    if not name.lower().endswith(_NAMING) or len(content) > _LARGEST_NAMING:
        return []
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    text = re.sub(r"(?m)(^|\s)#.*$", "", text.replace("\r", "\n"))
    words = {tidy(word.strip()) for pattern in _MENTIONS for word in re.findall(pattern, text)}
    paths = (
        posixpath.basename(word) if re.match("/|~|[A-Za-z]:/", word) else word
        for word in words
        if _FILE_NAME.fullmatch(word)
    )
    return sorted({tidy(posixpath.join(posixpath.dirname(name), path)) for path in paths if not path.endswith(".py")})


def _is_model(name: str, files: HeldFiles) -> bool:
    return name.lower().endswith(mjcf.SUFFIXES) and mjcf.is_model(files[name])


def _travelling_with(name: str, files: HeldFiles) -> list[str]:
    """The name, and those of all the held files that it names, directly or not.

    A folder's name ends in a slash, and its content lists its files.
    """
    found = {name: None}
    for each in (waiting := [name]):
        if each.endswith("/"):
            named = files[each].decode().splitlines()
        else:
            named = names_in(each, files[each]) if each.lower().endswith(_NAMING) else []
            named = [*named, *(mjcf.parts_of(each, files.get)[0] if _is_model(each, files) else ())]
        new = [other for other in named if other in files and other not in found]
        found |= dict.fromkeys(new)
        waiting += new
    return list(found)


@functools.cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="mppilab-files-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def on_disk(name: str, files: HeldFiles) -> Path:
    """Writes a private copy of a held file or folder, with the files that it names, and returns its path.

    Equal contents get equal paths.
    """
    if name not in files.copies:
        places = {each: tidy(posixpath.join(_DEEP, each)) for each in _travelling_with(name, files)}
        top = posixpath.commonpath([posixpath.dirname(place) for place in places.values()])
        models = [each for each in places if _is_model(each, files)]
        if any(mjcf.names_absolute_paths(files[each]) for each in models):
            top = "/"
        paths = {each: posixpath.relpath(place, top) for each, place in places.items()}
        folder = _scratch() / digest(repr([(path, files.digests[each]) for each, path in paths.items()]).encode())
        for each, path in paths.items():
            if not (folder / path).exists() and not each.endswith("/"):
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                (folder / path).write_bytes(mjcf.portable(files[each], str(folder)) if each in models else files[each])
        files.copies[name] = folder / paths[name]
    return files.copies[name]


def all_code_on_disk(files: HeldFiles) -> Path:
    """A folder that stands for the spec's, with a copy of every source file, for Python's own `import`."""
    sources = {name: files.digests[name] for name in files if name.endswith(".py")}
    depth = max(name.count("../") for name in sources)
    folder = _scratch().joinpath(digest(repr(sources).encode()), *["_"] * depth)
    for name in sources:
        if not (path := Path(posixpath.normpath(folder / name.lstrip("/")))).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(files[name])
    return folder


def is_copy(path: Path) -> bool:
    return path.is_relative_to(_scratch())


def beside_source(path: str, files: HeldFiles) -> str | None:
    """The study's name for a path that a plug-in built from its own `__file__`."""
    for name, copy in files.copies.items():
        if name.endswith(".py") and Path(path).is_relative_to(copy.parent):
            return posixpath.join(posixpath.dirname(name), Path(path).relative_to(copy.parent).as_posix())
    return None


def with_paths(section: Mapping[str, Any], files: HeldFiles) -> dict[str, Any]:
    """The section, with each value that names one of the study's files turned into a path."""
    return {
        key: on_disk(value, files) if isinstance(value, str) and value in files else value
        for key, value in section.items()
    }
