"""Calls a function's trials outside a run: one to replay it, or a few to time them."""

import contextlib
import itertools
import posixpath
from pathlib import Path

import numpy as np

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import CalledAgain, Stopwatch
from mppilab.study.kinds.plain.child import Call
from mppilab.study.kinds.plain.process import FunctionProcess
from mppilab.study.kinds.plain.runner import arrays_of, calls_of
from mppilab.study.kinds.plain.settings import FIRST_TRIAL_SECONDS, FunctionSettings

_TIMED_SECONDS = 1.0  # for each point
_FEWEST_TIMED, _MOST_TIMED = 3, 200
_MOST_FAILING = 30  # trials, for each that is timed

_timed_processes: dict[tuple[str, str], FunctionProcess] = {}  # points share them, and so a loaded model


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
    """Calls the function for one trial, and gives its results and the code to debug it.

    What it prints goes to stderr.
    """
    (call,) = calls_of(settings, files, [trial])
    with contextlib.closing(FunctionProcess(settings.place, files, shows_output=True)) as process:
        code, result = _for_a_debugger(process, settings, files, call), process.call(call, FIRST_TRIAL_SECONDS)
    return CalledAgain({name: array[0] for name, array in arrays_of([call], [result]).items()}, code)


def stopwatch(settings: FunctionSettings, files: HeldFiles) -> Stopwatch:
    """A function that times one trial, as a single step.

    Trials that fail are passed over, since they would flatter the time.
    """
    if (identity := (settings.place, repr(files))) not in _timed_processes:
        _timed_processes[identity] = FunctionProcess(settings.place, files)
    process, failing = _timed_processes[identity], set[int]()

    def one_trial(position: int) -> np.ndarray:
        while len(failing) < _MOST_FAILING * (position + 1):
            trial = next(itertools.islice((each for each in itertools.count() if each not in failing), position, None))
            if (seconds := process.seconds_of(*calls_of(settings, files, [trial]))) is not None:
                return np.array([seconds])
            failing.add(trial)
        raise MppilabError(f"{settings.function} cannot be timed, since its trials fail. `mppilab replay` shows why.")

    one_trial(0)  # warms its caches
    return one_trial


def trial_seconds(settings: FunctionSettings, files: HeldFiles) -> float:
    """The mean seconds of a point's first few trials."""
    one_trial, times = stopwatch(settings, files), list[float]()
    while len(times) < _FEWEST_TIMED or (sum(times) < _TIMED_SECONDS and len(times) < _MOST_TIMED):
        times.extend(one_trial(len(times)))
    return float(np.mean(times))
