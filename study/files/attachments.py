"""Reads the code and data that a spec names, so that the study holds them whole."""

import ast
import importlib.util
import os
import posixpath
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from mppilab.control.engines import mjcf
from mppilab.control.engines.library import nearest
from mppilab.study import limits
from mppilab.study.errors import InputError, suggestion, warn
from mppilab.study.files.copies import names_in, tidy
from mppilab.study.files.user_code import sibling_name, source_name
from mppilab.study.held_files import PRIVATE, HeldFiles
from mppilab.study.text import decode


@dataclass
class Attachments:
    """Collects the files that a spec names into `files`. Names are relative to `folder`."""

    folder: Path  # the spec's
    files: HeldFiles = field(default_factory=HeldFiles)
    _held_bytes: int = 0
    _missing: dict[str, None] = field(default_factory=dict)  # files that a model names

    def locate(self, name: str, is_kind: Callable[[Path], bool] = Path.is_file) -> Path | None:
        spellings = (name, unicodedata.normalize("NFD", name))
        try:
            return next((path for each in spellings if is_kind(path := self.folder / Path(each).expanduser())), None)
        except (OSError, RuntimeError, ValueError):
            return None

    def data(self, name: str) -> dict[str, str]:
        """Holds a data file and the files that it names, or a whole folder.

        Returns {its name in the study: its digest}.
        """
        if folder := self.locate(name, Path.is_dir):
            name = f"{name.rstrip('/')}/"
            if name not in self.files:
                members = self._members(name, folder)
                self._hold(members)
                self.files.add(name, "\n".join(members).encode())
        else:
            self._hold([name])
        return {name: self.files.digests[name]}

    def _hold(self, names: list[str]) -> None:
        for name in (waiting := list(names)):
            if name not in self.files:
                content = self._read(name, self.locate(name))
                self.files.add(name, decode(content, name).encode() if name.endswith(".py") else content)
                waiting += filter(self.locate, names_in(name, content))
                if name.lower().endswith(mjcf.SUFFIXES) and mjcf.is_model(content):
                    parts, missing = mjcf.parts_of(name, self._document)
                    waiting += parts
                    self._missing |= dict.fromkeys(missing)

    def _document(self, name: str) -> bytes | None:
        """The content of a model's XML file, b"" for any other file, or None if there is no such file."""
        if (path := self.locate(name)) is None:
            return None
        return self._read_file(name, path) if name.lower().endswith(mjcf.SUFFIXES) else b""

    def about_missing(self, message: str) -> str:
        """A hint for MuJoCo's message about a missing file: where it should be, and the nearest name there. Else ""."""
        for name in self._missing:
            if "opening file" in message and f"{posixpath.basename(name)}'" in message:
                folder, beside = posixpath.dirname(name), self.locate(posixpath.dirname(name) or ".", Path.is_dir)
                if beside is None:
                    return f" There is no folder {folder}."
                hint = nearest(posixpath.basename(name), (each.name for each in beside.iterdir()))
                return f" There is no {name}.{hint}"
        return ""

    def _members(self, name: str, folder: Path) -> list[str]:
        """The names of a folder's files, without hidden files, a desktop's clutter, and stores."""
        members: list[str] = []
        for place, folders, files in os.walk(folder, followlinks=True):
            folders[:] = [each for each in folders if _is_content(each) and not Path(place, each, PRIVATE).is_dir()]
            inside = Path(place).relative_to(folder).as_posix()
            members += (tidy(f"{name}{inside}/{each}") for each in files if _is_content(each))
            if len(members) > limits.FOLDER_FILES:
                raise InputError(
                    f"{name} holds more than {limits.FOLDER_FILES:,} files. Name a folder with only the data"
                )
        if not members:
            raise InputError(f"the folder {name} is empty. Put the data there")
        return sorted(unicodedata.normalize("NFC", each) for each in members)

    def code(self, reference: str, with_packages: bool = False) -> dict[str, str]:
        """Holds the source of `file.py:name` or `module:name`, and of the files beside it that it imports.

        `with_packages` also holds each folder of modules that it imports from, whole.
        """
        first, place = source_name(reference), reference.rpartition(":")[0]
        start = self.locate(first) if first == place else self._installed(place)
        waiting, digests = {first: start}, dict[str, str]()
        while waiting:
            name, path = waiting.popitem()
            if name not in self.files:
                self.files.add(name, decode(self._read(name, path), name).encode())
            digests[name] = self.files.digests[name]
            assert start is not None
            # An installed package's other modules are imported as installed.
            in_package = first.startswith("<") and (start.parent / "__init__.py").exists()
            for module in () if in_package else sorted(_imports(self.files[name])):
                found = [beside] if (beside := start.with_name(f"{module}.py")).is_file() else []
                if not found and _is_in_a_folder(module, start.parent):
                    if with_packages:
                        found = _modules_in(start.with_name(module.partition(".")[0]))
                    else:
                        warn([f"{name} imports {module} from a folder. The study will not hold it, or notice edits."])
                held = {
                    sibling_name(first, each.relative_to(start.parent).with_suffix("").as_posix()): each
                    for each in found
                }
                waiting |= {other: each for other, each in held.items() if other not in digests}
        return digests

    def _installed(self, module: str) -> Path:
        try:
            found = importlib.util.find_spec(module)
        except (ImportError, ValueError):
            found = None
        if found and found.origin and found.origin.endswith(".py"):
            return Path(found.origin)
        if beside := self.locate(f"{module}.py"):
            return beside
        raise InputError(f"no module {module!r} can be imported. Install it, or name a file, as in robot.py:build")

    def _read(self, name: str, path: Path | None) -> bytes:
        if path is None:
            near = [each.name for each in self.folder.glob(f"*{Path(name).suffix}")][:50]
            hint = suggestion(name, near).rstrip(".") if near else "Paths are relative to the spec"
            raise InputError(f"there is no file {name!r} in {self.folder}. {hint}")
        if path.stat().st_size + self._held_bytes > limits.ATTACHED_BYTES:
            limit = f"{limits.ATTACHED_BYTES >> 20} MiB"
            raise InputError(f"with {name}, the study's files exceed {limit}. Use a coarser or compressed file")
        content = self._read_file(name, path)
        self._held_bytes += len(content)
        return content

    @staticmethod
    def _read_file(name: str, path: Path) -> bytes:
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None


def _is_content(name: str) -> bool:
    return not name.startswith((".", "~$")) and name not in ("__pycache__", "__MACOSX", "Thumbs.db", "desktop.ini")


def _is_in_a_folder(module: str, top: Path) -> bool:
    inside = top.joinpath(*module.split("."))
    return inside.with_suffix(".py").is_file() or (inside.is_dir() and any(inside.glob("*.py")))


def _modules_in(package: Path) -> list[Path]:
    return sorted(each for each in package.rglob("*.py") if all(map(_is_content, each.relative_to(package).parts)))


def _imports(source: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(source.decode())))
    except (SyntaxError, ValueError):
        return set()  # reported with its line when the file is run
    named = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return named | {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}
