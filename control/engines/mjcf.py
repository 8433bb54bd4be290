"""Finds the files that an MJCF model is made of.

The XML is scanned as text and not parsed, so that MuJoCo itself reports what is wrong with a broken file.
"""

import html
import posixpath
import re
from collections.abc import Callable, Iterator

Read = Callable[[str], bytes | None]  # None where there is no such file

SUFFIXES = (".xml", ".mjcf", ".urdf")

_TAG = re.compile(r"""<([\w:]+)((?:[^>"']|"[^"]*"|'[^']*')*)>""")
_ATTRIBUTE = re.compile(r"""([\w:]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_PATH = re.compile(rb"""(\b(?:file\w*|meshdir|texturedir|assetdir)\s*=\s*)("[^"]*"|'[^']*')""")
_UTF_16 = (b"\xff\xfe", b"\xfe\xff")


def _in_utf_8(content: bytes) -> bytes:
    return content.decode("utf-16", "replace").encode() if content[:2] in _UTF_16 else content


def is_model(content: bytes) -> bool:
    """Whether the content is a MuJoCo model. A URDF counts if it has a section for MuJoCo."""
    return b"<mujoco" in _in_utf_8(content)


def elements(content: bytes) -> Iterator[tuple[str, dict[str, str]]]:
    text = re.sub(r"<!--.*?-->", "", _in_utf_8(content).decode(errors="replace"), flags=re.S)
    for tag, inside in _TAG.findall(text):
        yield tag, {name: html.unescape(one or other) for name, one, other in _ATTRIBUTE.findall(inside)}


def _joined(*parts: str) -> str:
    return posixpath.normpath(posixpath.join(*(part.replace("\\", "/") for part in parts)))


def parts_of(name: str, read: Read) -> tuple[list[str], list[str]]:
    """Two lists: the other files that the model needs and that exist, and the expected paths of the missing ones."""
    found: dict[str, None] = {}
    missing: list[str] = []

    def take(*places: str) -> list[str]:
        present = [place for place in dict.fromkeys(places) if read(place) is not None]
        new = [place for place in present if place not in found and place != name]
        found.update(dict.fromkeys(new))
        missing.extend([] if present else places[:1])
        return new

    for model in (models := [name]):
        top, compiler, assets = posixpath.dirname(model), dict[str, str](), []
        for document in (documents := [model]):
            beside = posixpath.dirname(document)
            for tag, attributes in elements(read(document) or b""):
                compiler |= attributes if tag == "compiler" else {}
                for path in (value for key, value in attributes.items() if key.startswith("file") and value):
                    if tag == "include":
                        documents += take(_joined(top, path), _joined(beside, path))
                    elif tag == "model":
                        models += take(_joined(top, path), _joined(beside, path))
                    else:
                        assets.append((tag, beside, path))
        for tag, beside, path in assets:
            folder = compiler.get("texturedir" if tag == "texture" else "meshdir", compiler.get("assetdir", ""))
            paths = [path, posixpath.basename(_joined(path))]
            if compiler.get("strippath") == "true":
                paths = paths[1:]
            elif not model.lower().endswith(".urdf"):
                paths = paths[:1]
            places = ((top, folder), (beside,), (beside, folder))
            take(*(_joined(*place, each) for each in paths for place in places))
    return list(found), missing


def names_absolute_paths(content: bytes) -> bool:
    return any(value[1:2] == b"/" for _, value in _PATH.findall(_in_utf_8(content)))


def portable(content: bytes, root: str) -> bytes:
    """A model file's content as UTF-8 with forward slashes, and with its absolute paths moved under `root`."""

    def moved(found: re.Match[bytes]) -> bytes:
        quote, path = found[2][:1], found[2][1:].replace(b"\\", b"/")
        prefix = html.escape(root).encode() if path.startswith(b"/") else b""
        return found[1] + quote + prefix + path

    return _PATH.sub(moved, _in_utf_8(content))
