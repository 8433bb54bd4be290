"""A function's trials outside a run: one of them again, or a few to time."""

import contextlib
import posixpath
import time
import weakref
from pathlib import Path

import numpy as np

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import CalledAgain, Stopwatch
from mppilab.study.kinds.plain.child import Call
from mppilab.study.kinds.plain.process import FunctionProcess
from mppilab.study.kinds.plain.runner import arrays_of, calls_of
from mppilab.study.kinds.plain.settings import FIRST_TRIAL_SECONDS, FunctionSettings
from mppilab.study.machine.timed import timed

_TIMED_SECONDS = 1.0  # for each point
_FEWEST_TIMED, _MOST_TIMED = 3, 1000


def _for_a_debugger(process: FunctionProcess, settings: FunctionSettings, files: HeldFiles, call: Call) -> str:
    """Python that makes the same call from the spec's folder, with the user's own files and not the study's copies."""
    folder, module = posixpath.split(settings.place.removesuffix(".py"))
    own_paths = {
        name: Path(settings.parameters[name]) for name, value in call.values.items() if isinstance(value, Path)
    }
    seeders = ["random.seed", "numpy.random.seed"]
    if any(b"torch" in files[name] for name in files if name.endswith(".py")):
        seeders.append("torch.manual_seed")
    lines = [
        f"import importlib, pathlib, pdb, sys, {', '.join(each.partition('.')[0] for each in seeders)}",
        f"sys.path.insert(0, {folder or '.'!r})",
        f"function = importlib.import_module({module!r}).{call.function}",
        *(f"{seeder}({call.seed})" for seeder in seeders),
        f"pdb.runcall(function, {process.arguments_as_text(call._replace(values=call.values | own_paths))})",
    ]
    return "\n".join(lines)


def call_again(settings: FunctionSettings, files: HeldFiles, trial: int) -> CalledAgain:
    """What the function prints goes to stderr."""
    (call,) = calls_of(settings, files, [trial])
    with contextlib.closing(FunctionProcess(settings.place, files, shows_output=True)) as process:
        code, result = _for_a_debugger(process, settings, files, call), process.call(call, FIRST_TRIAL_SECONDS)
    return CalledAgain({name: array[0] for name, array in arrays_of([call], [result]).items()}, code)


def trial_times(settings: FunctionSettings, files: HeldFiles) -> np.ndarray:
    """The seconds that each of a point's first trials takes, after one that warms its caches."""
    times: list[float] = []
    with contextlib.closing(FunctionProcess(settings.place, files)) as process:
        for trial, call in enumerate(calls_of(settings, files, range(_MOST_TIMED))):
            began = time.perf_counter()
            if not process.call(call, FIRST_TRIAL_SECONDS).traceback and trial:
                times.append(time.perf_counter() - began)
            if len(times) >= _FEWEST_TIMED and sum(times) > _TIMED_SECONDS:
                break
    if not times:
        raise MppilabError(f"{settings.function} cannot be timed, since its trials fail. `mppilab replay` shows why.")
    return np.array(times)


def stopwatch(settings: FunctionSettings, files: HeldFiles) -> Stopwatch:
    """A whole trial is one step. The function's process lasts as long as the stopwatch."""
    process = FunctionProcess(settings.place, files)

    def one_trial(trial: int) -> np.ndarray:
        (call,) = calls_of(settings, files, [trial])
        return np.array([timed(lambda: process.call(call, FIRST_TRIAL_SECONDS))[1]])

    weakref.finalize(one_trial, process.close)
    one_trial(0)  # starts the process, and warms its caches
    return one_trial
