"""A worker's end of the process in which a user's function runs."""

import contextlib
import inspect
import os
import pickle
import posixpath
import signal
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Iterator, Sequence
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import psutil

from mppilab.control.host.seeding import ONE_THREAD
from mppilab.control.tuned.runtime import users_xla_flags
from mppilab.study.errors import MppilabError
from mppilab.study.files.copies import all_code_on_disk
from mppilab.study.files.user_code import source_name
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.plain.child import Call, Calls, Describe, Refusal, Source, Spell, Time
from mppilab.study.kinds.plain.results import Result

_POLL_SECONDS = 0.2
_NAP_SECONDS = 0.05
_PIPE_BYTES, _MESSAGE_BYTES = 1 << 16, 1 << 10  # what a socket surely holds, and what a message costs it besides
_IMPORT_SECONDS = 3600.0
_START = "import sys; sys.path[:0] = {!r}; from mppilab.study.kinds.plain.child import main; main()"


class CodeError(MppilabError):
    """The module cannot be imported, or lacks the function. Its text is the traceback."""


class _Ended(Exception):
    """The process died, or was ended for taking too long. Its text says which, and where the code was."""

    def __init__(self, text: str, is_late: bool) -> None:
        super().__init__(text)
        self.is_late = is_late


def _environment(on_gpu: bool) -> dict[str, str]:
    """The child's environment variables. They are the same wherever it runs, so that a replay gives a worker's bits."""
    variables = os.environ | ONE_THREAD | {"MPLBACKEND": "Agg", "PYTHONHASHSEED": "0", "PYTHONUNBUFFERED": "1"}
    variables = {name: value for name, value in variables.items() if not name.startswith("JAX_")}
    variables |= {"XLA_FLAGS": users_xla_flags(), "PJRT_NPROC": "1"}
    return variables if on_gpu else variables | {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu"}


def _kill(process: subprocess.Popen, lifeline: int) -> None:
    """Kills the process and all that it has started, also in sessions of their own."""
    with contextlib.suppress(psutil.Error):
        for each in psutil.Process(process.pid).children(recursive=True) if process.returncode is None else ():
            with contextlib.suppress(psutil.Error):
                each.kill()
    os.close(lifeline)
    process.kill()
    process.wait()


class FunctionProcess:
    """A child process that imports one source file, and calls its functions on request.

    It starts anew only after a crash, or a call that did not return. `place` is the `sim.py` of `sim.py:episode`.
    """

    def __init__(self, place: str, files: HeldFiles, on_gpu: bool = False, shows_output: bool = False) -> None:
        name, root = source_name(f"{place}:"), all_code_on_disk(files)
        is_in_package = name != place and "." in place
        module = place if is_in_package else posixpath.basename(name).removesuffix(".py")
        path = "" if is_in_package else os.path.normpath(root / name.lstrip("/"))
        self._source = Source(module, path, f"{root}{os.sep}", list(sys.path))
        self._on_gpu, self._output = on_gpu, sys.__stderr__ if shows_output else subprocess.DEVNULL
        self._end: weakref.finalize | None = None
        self._last_bytes = 0

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        self._last_words = tempfile.TemporaryFile()  # noqa: SIM115  # it lasts as long as the process
        watched, lifeline = os.pipe()
        passed = theirs.fileno(), watched, self._last_words.fileno()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START.format(sys.path), *map(str, passed)],
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            pass_fds=passed,
            env=_environment(self._on_gpu),
            start_new_session=True,
        )
        self._end = weakref.finalize(self, _kill, self._process, lifeline)
        theirs.close()
        os.close(watched)
        self._connection.send(self._source)

    def close(self) -> None:
        if self._end:
            self._end()
            self._end = None
            self._connection.close()
            self._last_words.close()

    def _ended(self, cause: str, is_late: bool) -> _Ended:
        """Closes the process, and returns an error with the `cause` and the stack that faulthandler wrote."""
        self._last_words.seek(0)
        lines = self._last_words.read().decode(errors="replace").replace(self._source.root, "").splitlines()
        frames = [line for line in lines if line.startswith("  File") and str(Path(__file__).parent) not in line]
        frames = [line for line in frames if not line.startswith(('  File "<string>"', '  File "<frozen'))]
        self.close()
        heading = ["Traceback (most recent call last):"] if frames else []
        return _Ended("\n".join([*heading, *reversed(frames[:20]), cause]), is_late)

    def _ask(self, request: Call | Describe | Spell | Time, seconds: float) -> Any:
        self._send(request)
        return self._answer(seconds)

    def _send(self, request: Call | Calls | Describe | Spell | Time) -> None:
        with contextlib.suppress(ConnectionError):  # waiting for the answer tells why
            self._connection.send(request)

    def _received(self) -> Any:
        self._last_bytes = len(message := self._connection.recv_bytes())
        return pickle.loads(message)

    def _nap(self, pace: float, left: int) -> None:
        """Sleeps while several quick trials finish, but no more than the pipe has room for the answers of.

        Waking for each of many quick trials would take a tenth of their core.
        """
        answers = min(left - 1, _PIPE_BYTES // (self._last_bytes + _MESSAGE_BYTES))
        if 2 * pace < (seconds := min(answers * pace, _NAP_SECONDS)) and not self._connection.poll():
            time.sleep(seconds)

    def _answer(self, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        with contextlib.suppress(EOFError, ConnectionError):
            # A fork of it would keep the connection open, and it may have answered before it ended.
            while self._process.poll() is None or self._connection.poll():
                if self._connection.poll(_POLL_SECONDS):
                    if isinstance(answer := self._received(), Refusal):
                        raise CodeError(answer.traceback)
                    return answer
                if time.monotonic() > deadline:
                    self._process.send_signal(signal.SIGUSR1)
                    time.sleep(_POLL_SECONDS)
                    raise self._ended(
                        "TimeoutError: it did not return in time. Look for an endless loop, or raise --timeout.", True
                    )
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10 * _POLL_SECONDS)
        status = self._process.returncode or 0
        raise self._ended(
            f"The interpreter ended: {signal.strsignal(-status) if status < 0 else f'status {status}'}.", False
        )

    def _inquire(self, request: Describe | Spell | Time) -> Any:
        if not self._end:
            self._start()
        try:
            return self._ask(request, _IMPORT_SECONDS)
        except _Ended as ended:
            raise CodeError(str(ended)) from None

    def parameters(self, function: str) -> list[inspect.Parameter]:
        return self._inquire(Describe(function))

    def arguments_as_text(self, call: Call) -> str:
        return self._inquire(Spell(call))

    def seconds_of(self, call: Call) -> float | None:
        """The seconds that one call takes, or None if it fails."""
        with contextlib.suppress(CodeError):
            return self._inquire(Time(call))
        return None

    def call(self, call: Call, seconds: float, attempts: int = 2) -> Result:
        """Runs one trial, for at most `seconds`.

        After a crash it tries again in a new process, since earlier trials may have caused that.
        """
        for _ in range(attempts):
            if not self._end:
                self.parameters(call.function)  # the import is no part of the trial's time
            try:
                return self._ask(call, seconds)
            except _Ended as ended:
                failure = str(ended)
                if ended.is_late:
                    break
        return Result({}, (), failure)

    def calls(self, calls: Sequence[Call], seconds: float, in_all: float) -> Iterator[Result]:
        """Yields the result of each call, without a wait between them.

        Each may take `seconds`. It stops after about `in_all` seconds, or after a crash.
        """
        if not self._end:
            self.parameters(calls[0].function)
        self._send(Calls(list(map(pickle.dumps, calls)), in_all))
        done, began = 0, time.monotonic()
        try:
            while (result := self._answer(seconds)) is not None:
                done += 1
                yield result
                self._nap((time.monotonic() - began) / done, len(calls) - done)
        except CodeError:
            self.close()
            raise
        except _Ended as ended:
            if done < len(calls):
                yield Result({}, (), str(ended)) if ended.is_late else self.call(calls[done], seconds, attempts=1)
