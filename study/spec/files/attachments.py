"""Reads the code and data that a spec names, so that the study holds them whole."""

import ast
import importlib.util
import posixpath
import unicodedata
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from mppilab.study import limits
from mppilab.study.errors import InputError, MppilabWarning
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec.problems import suggestion
from mppilab.study.text import decode
from mppilab.study.trials.plugins import sibling_name, source_name


def tidy(name: str) -> str:
    """One spelling of a relative path, whichever system it was typed on."""
    return posixpath.normpath(name.replace("\\", "/"))


@dataclass
class Attachments:
    folder: Path  # the spec's
    files: HeldFiles = field(default_factory=HeldFiles)

    def locate(self, name: str) -> Path | None:
        spellings = (name, unicodedata.normalize("NFD", name))
        try:
            return next((path for each in spellings if (path := self.folder / Path(each).expanduser()).is_file()), None)
        except (OSError, RuntimeError, ValueError):
            return None

    def data(self, name: str) -> dict[str, str]:
        """Holds the file, and returns its digest by name."""
        if name not in self.files:
            self.files.add(name, self._read(name, self.locate(name)))
        return {name: self.files.digests[name]}

    def code(self, reference: str) -> dict[str, str]:
        """Holds the source of `file.py:name` or `module:name`, and of the files beside it that it imports."""
        name, place = source_name(reference), reference.rpartition(":")[0]
        waiting = {name: self.locate(name) if name == place else self._installed(place)}
        digests: dict[str, str] = {}
        while waiting:
            name, path = waiting.popitem()
            if name not in self.files:
                self.files.add(name, decode(self._read(name, path), name).encode())
            digests[name] = self.files.digests[name]
            assert path is not None
            # An installed package's other modules are imported as installed.
            in_package = name.startswith("<") and (path.parent / "__init__.py").exists()
            for module in () if in_package else sorted(_imports(self.files[name])):
                if (beside := path.with_name(f"{module}.py")).is_file():
                    if sibling_name(name, module) not in digests:
                        waiting[sibling_name(name, module)] = beside
                elif (inside := path.parent.joinpath(*module.split("."))).with_suffix(".py").is_file() or (
                    inside / "__init__.py"
                ).is_file():
                    message = (
                        f"{name} imports {module} from a folder. The study will not hold it, or notice edits to it."
                    )
                    warnings.warn(message, MppilabWarning, stacklevel=2)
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
        if path.stat().st_size + sum(map(len, self.files.values())) > limits.ATTACHED_BYTES:
            limit = limits.in_units(limits.ATTACHED_BYTES)
            raise InputError(f"with {name}, the study's files exceed {limit}. Use a coarser or compressed file")
        return path.read_bytes()


def _imports(source: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(source.decode())))
    except (SyntaxError, ValueError):
        return set()  # reported with its line when the file is run
    named = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return named | {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}
