"""Runs the user's source as the study holds it, and describes its failures."""

import builtins
import linecache
import posixpath
import re
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any

from mppilab.control.engines.library import ModelError
from mppilab.study.errors import InputError, MppilabError, suggestion
from mppilab.study.files.copies import on_disk
from mppilab.study.held_files import HeldFiles

_TRACED = "States, controls and float parameters are traced by JAX"
# By the name of JAX's error, since a worker that runs a function has no JAX.
_HINTS = (
    (
        "TracerBoolConversionError",
        f"a Python `if`, `and`, `or`, `min` or `max` on a traced value. {_TRACED}: use jnp.where, & and |",
    ),
    ("TracerArrayConversionError", f"a NumPy call on a traced value. {_TRACED}: use jax.numpy"),
    (
        "TracerIntegerConversionError",
        f"a traced value used as a count or an index. {_TRACED}: give that parameter an int default",
    ),
    (
        "ConcretizationTypeError",
        f"a traced value used as a Python number, as `math` and `float` do. {_TRACED}: use jax.numpy",
    ),
)

_QUOTED_FRAME = re.compile(r'File "(.+?)", line (\d+)')

_modules: dict[tuple[str, str], types.ModuleType] = {}


def source_name(reference: str) -> str:
    """Where the study keeps the code of `robot.py:build` or of `package.module:build`."""
    place = reference.rpartition(":")[0]
    return place if place.endswith(".py") else f"<installed>/{place}.py"


def sibling_name(importer: str, module: str) -> str:
    return posixpath.join(posixpath.dirname(importer), f"{module}.py")


def user_function(reference: str, files: HeldFiles) -> Callable[..., Any]:
    place, _, name = reference.rpartition(":")
    functions = {key: value for key, value in vars(_module(source_name(reference), files)).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{place} has no function {name!r}. {suggestion(name, functions)}")
    return functions[name]


def _module(name: str, files: HeldFiles) -> types.ModuleType:
    """Imports the held source as a module.

    The file on disk is never used, since it may have changed or be on another machine.
    """
    sources = {other: files.digests[other] for other in files if other.endswith(".py")}
    identity = name, repr(sorted(sources.items()))
    path = on_disk(name, files)
    if identity in _modules:
        return _modules[identity]

    def import_(target: str, scope: Any = None, local: Any = None, names: Any = (), level: int = 0) -> Any:
        if level <= 1 and sibling_name(name, target) in sources.keys() - {name}:
            return _module(sibling_name(name, target), files)
        return builtins.__import__(target, scope, local, names, level)

    module = types.ModuleType(f"_mppilab_user_{len(sys.modules)}")
    vars(module).update(__builtins__={**vars(builtins), "__import__": import_}, __file__=str(path))
    if name.startswith("<installed>/"):
        module.__package__ = name.removeprefix("<installed>/").removesuffix(".py").rpartition(".")[0]
    import jax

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


def _user_line(error: BaseException, files: HeldFiles) -> str | None:
    """The innermost place in the user's code, as `robot.py:12` with the text of that line, or None."""
    if isinstance(error, SyntaxError) and error.filename in files:
        return f"{error.filename}:{error.lineno}: `{(error.text or '').strip()}`"
    frames = [(frame.filename, frame.lineno or 0) for frame in traceback.extract_tb(error.__traceback__)]
    frames += [(name, int(line)) for name, line in _QUOTED_FRAME.findall(str(error))]
    places = [(name, line) for name, line in frames if name in files]
    return "{}:{}: `{}`".format(*places[-1], linecache.getline(*places[-1]).strip()) if places else None


def _own_words(error: BaseException) -> str:
    """The error's message on one line.

    XLA passes on a callback's failure as the text of a traceback, which is cut to its error.
    """
    text = str(error).strip()
    if isinstance(error, ModelError | MppilabError):
        return text
    if quoted := list(_QUOTED_FRAME.finditer(text)):
        said = [line for line in text[quoted[-1].end() :].splitlines()[1:] if line[:1].strip()]
        if said:
            return said[0]
    return f"{type(error).__name__}: {(text.splitlines() or [''])[0]}"


def describe_failure(error: BaseException, files: HeldFiles) -> str:
    """One line on a failure in the user's code: where it happened, its cause, and a hint if there is one."""
    cause = next((hint for kind, hint in _HINTS if kind == type(error).__name__), None) or _own_words(error)
    if isinstance(error, FileNotFoundError):
        cause += (
            ". Take the file or its folder as a parameter of `build`, typed Path, so that it travels with the study"
        )
    if isinstance(error, ModuleNotFoundError):
        cause += ". Install it, or make it a single .py file beside this one"
    line = _user_line(error, files)
    return f"{line}: {cause}" if line else cause
