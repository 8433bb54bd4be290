"""Finds the function that a spec names: a bundled one, or one in the user's source as the study holds it."""

import atexit
import builtins
import functools
import importlib
import linecache
import posixpath
import shutil
import sys
import tempfile
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from mppilab.control.protocols.base import Builders
from mppilab.study.description import Settings
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec.problems import suggestion

# By section: the package that holds the bundled functions, each in a module of its own name.
BUNDLED = {
    "environment": ("systems", ("uav", "ugv", "pendulum", "cartpole", "drone")),
    "controller": ("controllers", ("mppi", "predictive_sampling", "cem", "lqr")),
    "estimator": ("estimators", ("diffusion", "running_mean")),
}

_TRACED = "States, controls and float parameters are traced by JAX"
_HINTS: tuple[tuple[Any, str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        f"a Python `if`, `and`, `or`, `min` or `max` on a traced value. {_TRACED}: use jnp.where, & and |",
    ),
    (jax.errors.TracerArrayConversionError, f"a NumPy call on a traced value. {_TRACED}: use jax.numpy"),
    (
        jax.errors.TracerIntegerConversionError,
        f"a traced value used as a count or an index. {_TRACED}: give that parameter an int default",
    ),
    (
        jax.errors.ConcretizationTypeError,
        f"a traced value used as a Python number, as `math` and `float` do. {_TRACED}: use jax.numpy",
    ),
)

_modules: dict[tuple[str, str], types.ModuleType] = {}


def source_name(reference: str) -> str:
    """Where the study keeps the code of `robot.py:build` or of `package.module:build`."""
    place = reference.rpartition(":")[0]
    return place if place.endswith(".py") else f"<installed>/{place}.py"


def sibling_name(importer: str, module: str) -> str:
    return posixpath.join(posixpath.dirname(importer), f"{module}.py")


def find_builder(section: str, reference: str, files: HeldFiles) -> Callable[..., Any]:
    if ":" not in reference:
        return getattr(importlib.import_module(f"mppilab.control.{BUNDLED[section][0]}.{reference}"), reference)
    place, _, name = reference.rpartition(":")
    functions = {key: value for key, value in vars(_module(source_name(reference), files)).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{place} has no function {name!r}. {suggestion(name, functions)}")
    return functions[name]


def builders_of(settings: Settings, files: HeldFiles) -> Builders:
    return Builders(
        find_builder("environment", settings["environment"]["base"], files),
        find_builder("controller", settings["controller"]["kind"], files),
        find_builder("estimator", settings["estimator"]["rule"], files),
    )


def _module(name: str, files: HeldFiles) -> types.ModuleType:
    """Runs the held source, never the file on disk, which may have changed or be on another machine."""
    sources = {other: files.digests[other] for other in files if other.endswith(".py")}
    identity = name, repr(sorted(sources.items()))
    if identity in _modules:
        return _modules[identity]

    def import_(target: str, scope: Any = None, local: Any = None, names: Any = (), level: int = 0) -> Any:
        if level <= 1 and sibling_name(name, target) in sources.keys() - {name}:
            return _module(sibling_name(name, target), files)
        return builtins.__import__(target, scope, local, names, level)

    module = types.ModuleType(f"_mppilab_user_{len(sys.modules)}")
    vars(module).update(__builtins__={**vars(builtins), "__import__": import_}, __file__=str(on_disk(name, files)))
    if name.startswith("<installed>/"):
        module.__package__ = name.removeprefix("<installed>/").removesuffix(".py").rpartition(".")[0]
    text, had_x64 = files[name].decode(), jax.config.read("jax_enable_x64")
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    sys.modules[module.__name__] = _modules[identity] = module
    try:
        exec(compile(text, name, "exec"), vars(module))
        if jax.config.read("jax_enable_x64") and not had_x64:
            jax.config.update("jax_enable_x64", False)
            raise InputError(f"{name} turns on jax_enable_x64, and trials run in float32. Remove that line")
    except BaseException:
        del _modules[identity]
        raise
    return module


@functools.cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="mppilab-files-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def on_disk(name: str, files: HeldFiles) -> Path:
    """A private copy of one of the study's files, for code that wants a path."""
    path = _scratch() / files.digests[name] / Path(name).name
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(files[name])
    return path


def beside_source(path: str, files: HeldFiles) -> str | None:
    """The study's name for a path that a plug-in built from its own `__file__`."""
    for name in files:
        if name.endswith(".py") and Path(path).is_relative_to(folder := on_disk(name, files).parent):
            return posixpath.join(posixpath.dirname(name), Path(path).relative_to(folder).as_posix())
    return None


def with_paths(section: Settings, files: HeldFiles) -> dict[str, Any]:
    """The section, with each value that names one of the study's files turned into a path."""
    return {
        key: on_disk(value, files) if isinstance(value, str) and value in files else value
        for key, value in section.items()
    }


def _user_line(error: BaseException, files: HeldFiles) -> str | None:
    """`robot.py:12`, with the text of that line, for the innermost frame in the user's code."""
    if isinstance(error, SyntaxError) and error.filename in files:
        return f"{error.filename}:{error.lineno}: `{(error.text or '').strip()}`"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
    return f"{frames[-1].filename}:{frames[-1].lineno}: `{frames[-1].line}`" if frames else None


def describe_failure(error: BaseException, files: HeldFiles) -> str:
    cause = next((hint for kind, hint in _HINTS if isinstance(error, kind)), None)
    if cause is None:
        cause = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
    if isinstance(error, FileNotFoundError):
        cause += ". Take the file as a parameter of `build`, typed Path, so that it travels with the study"
    if isinstance(error, ModuleNotFoundError):
        cause += ". Install it, or make it a single .py file beside this one"
    line = _user_line(error, files)
    return f"{line}: {cause}" if line else cause
