"""The process in which a user's function runs, so that nothing it does can harm a worker. It does not import JAX."""

import contextlib
import ctypes
import faulthandler
import functools
import importlib
import importlib.util
import inspect
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
import typing
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import psutil

from mppilab.control.host.seeding import seed_globals
from mppilab.control.host.values import arguments_for
from mppilab.study.errors import suggestion
from mppilab.study.keys.json_data import is_data, plain
from mppilab.study.kinds.plain.results import Result
from mppilab.study.kinds.plain.return_values import result_of
from mppilab.study.machine.timed import timed

_LONGEST_TRACEBACK = 3000  # characters
_PR_SET_CHILD_SUBREAPER = 36


class Source(NamedTuple):
    """The first message: what to import."""

    module: str
    path: str  # of the study's copy, or empty for a module of an installed package
    root: str  # the folder that holds the copies of all the study's code
    search_path: list[str]


class Describe(NamedTuple):
    """Asks for the parameters of a function."""

    function: str


class Call(NamedTuple):
    function: str
    values: dict[str, Any]
    seed: int


class Calls(NamedTuple):
    """Asks for one call after another, until they have taken `seconds`. Each gets its answer, and None ends them."""

    calls: list[bytes]  # each pickled alone, so that a call cannot change the next one's values
    seconds: float


class Spell(NamedTuple):
    """Asks for the arguments of a call as Python's text."""

    call: Call


class Time(NamedTuple):
    """Asks for the seconds of a call, or None if it fails."""

    call: Call


class Refusal(NamedTuple):
    """Sent in place of an answer when the code or this machine is at fault, and no trial is."""

    traceback: str


def _traceback(error: BaseException, root: str) -> str:
    """The error's traceback as text, without our own frames, and with the user's files under their own names."""
    described = traceback.TracebackException.from_exception(error)
    ours = (str(Path(__file__).parent), "<frozen importlib")
    described.stack[:] = [frame for frame in described.stack if not frame.filename.startswith(ours)]
    text = "".join(described.format()).replace(root, "").strip().encode(errors="replace").decode()
    if len(text) > _LONGEST_TRACEBACK:
        half = _LONGEST_TRACEBACK // 2
        return f"{text[:half]}\n  ...\n{text[-half:]}"
    return text


def _imported(source: Source) -> ModuleType:
    """Imports the script as if from its own folder.

    The generators are seeded first, so that it draws alike on every worker.
    """
    sys.path[:], sys.argv[:] = source.search_path, [f"{source.module}.py"]
    seed_globals(0)
    if not source.path:
        return importlib.import_module(source.module)
    sys.path.insert(0, os.path.dirname(source.path))
    name = f"{source.module}_script" if source.module in sys.modules else source.module
    spec = importlib.util.spec_from_file_location(name, source.path)
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _function(module: ModuleType, name: str) -> Callable[..., Any]:
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        own = [key for key, value in functions.items() if getattr(value, "__module__", "") == module.__name__]
        raise AttributeError(f"{module.__name__} has no function {name!r}. {suggestion(name, own)}")
    return functions[name]


def _portable(annotation: Any) -> Any:
    """The annotation if the driver can unpickle it, and else none. The driver lacks the user's types and libraries."""

    class OnlyCommon(pickle.Pickler):
        def reducer_override(self, each: Any) -> Any:
            package = getattr(each, "__module__", "builtins").partition(".")[0]
            if package not in (*sys.stdlib_module_names, "numpy", "annotated_types", "mppilab"):
                raise pickle.PicklingError
            return NotImplemented

    try:
        with open(os.devnull, "wb") as nowhere:
            OnlyCommon(nowhere).dump(annotation)
    except (pickle.PicklingError, TypeError, AttributeError):
        return inspect.Parameter.empty
    return inspect.Parameter.empty if isinstance(annotation, str) else annotation


def _parameters(function: Callable[..., Any], root: str) -> list[inspect.Parameter]:
    """The function's parameters that a spec can set. One whose default is an object is left out, and keeps it."""
    try:
        hints = typing.get_type_hints(function, include_extras=True)
    except (NameError, TypeError):
        hints = {}
    found = []
    for each in inspect.signature(function).parameters.values():
        default = each.default
        if isinstance(default, Path):
            default = Path(str(default).removeprefix(root))
        elif default is not each.empty and is_data(default):
            default = plain(default)
        elif default is not each.empty:
            continue
        found.append(each.replace(default=default, annotation=_portable(hints.get(each.name, each.annotation))))
    return found


def _called(module: ModuleType, call: Call, root: str) -> Result:
    function = _function(module, call.function)
    arguments = arguments_for(function, {**call.values, "seed": call.seed})
    seed_globals(call.seed)
    try:
        return result_of(function(**arguments), {*call.values, "seed"})
    except ModuleNotFoundError:  # another node may have it
        raise
    except BaseException as error:
        return Result({}, (), _traceback(error, root))


def _literal(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"numpy.array({value.tolist()!r})"
    if isinstance(value, PurePath):
        return f"pathlib.Path({str(value)!r})"
    return f"float('{value}')" if isinstance(value, float) and not np.isfinite(value) else repr(value)


def _spelled(module: ModuleType, call: Call) -> str:
    arguments = arguments_for(_function(module, call.function), {"seed": call.seed, **call.values})
    return ", ".join(f"{name}={_literal(value)}" for name, value in arguments.items())


def _go_on_under_a_keeper(socket: int) -> None:
    """Forks, and returns only in the child. The parent stays behind to adopt the child's orphans.

    Those may be a simulator in a session of its own. Once the child has ended, the parent kills them, and then ends
    with the same status.
    """
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    if not (fork := os.fork()):
        os.setpgid(0, 0)
        return
    os.close(socket)
    signal.signal(signal.SIGUSR1, lambda *_: os.kill(fork, signal.SIGUSR1))
    while (ended := os.wait())[0] != fork:
        pass
    while orphans := psutil.Process().children():
        for each in orphans:
            with contextlib.suppress(psutil.Error):
                each.kill()
        os.wait()
    if (status := os.waitstatus_to_exitcode(ended[1])) < 0:
        with contextlib.suppress(OSError):  # SIGKILL has no handler
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(status)


def _end_with_parent(lifeline: int) -> None:
    """Leaves a shell behind that kills this whole process group once the parent's end of a pipe closes.

    That needs nothing of either process, which may be killed or be stuck in compiled code.
    """
    subprocess.run(["/bin/sh", "-c", "exec 3<&0; (read line <&3; kill -s KILL 0) &"], stdin=lifeline, check=True)
    os.close(lifeline)


def _serve(connection: Connection) -> None:
    source, own_process = connection.recv(), os.getpid()
    module = functools.cache(lambda: _imported(source))

    def answer_to(request: Describe | Spell | Time | Call) -> Any:
        if isinstance(request, Describe):
            return _parameters(_function(module(), request.function), source.root)
        if isinstance(request, Spell):
            return _spelled(module(), request.call)
        if isinstance(request, Time):
            result, seconds = timed(functools.partial(_called, module(), request.call, source.root))
            return None if result.traceback else seconds
        return _called(module(), request, source.root)

    def reply(request: Describe | Spell | Time | Call) -> bool:
        """Sends the answer to a request. Returns False if that was a `Refusal`."""
        try:
            answer = answer_to(request)
        except BaseException as error:
            answer = Refusal(_traceback(error, source.root))
        if os.getpid() != own_process:  # a fork of the user's has come back here
            os._exit(0)
        connection.send(answer)
        return not isinstance(answer, Refusal)

    while True:
        if not isinstance(request := connection.recv(), Calls):
            reply(request)
            continue
        end = time.monotonic() + request.seconds
        for call in request.calls:
            if not reply(pickle.loads(call)) or time.monotonic() > end:
                break
        connection.send(None)


def main() -> None:
    socket, lifeline, last_words = map(int, sys.argv[1:])
    for _ in range(2 if sys.platform == "linux" else 0):  # Ray may kill the first, as a child of a worker that it ends
        _go_on_under_a_keeper(socket)
    _end_with_parent(lifeline)
    faulthandler.enable(last_words, all_threads=False)
    faulthandler.register(signal.SIGUSR1, last_words, all_threads=False)
    _serve(Connection(socket))
