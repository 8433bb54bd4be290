"""Runs a function's trials on a worker."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from mppilab.control.host.seeding import drawn, trial_seeds
from mppilab.study.files.copies import with_paths
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.plain.child import Call
from mppilab.study.kinds.plain.parameter_draws import draws_of
from mppilab.study.kinds.plain.process import FunctionProcess
from mppilab.study.kinds.plain.results import TRACEBACK, TRIAL_SEED, Result, as_arrays
from mppilab.study.kinds.plain.settings import FIRST_TRIAL_SECONDS, FunctionSettings
from mppilab.study.machine.provenance import describe_host
from mppilab.study.variables import as_result

_LONGEST_BLOCK_SECONDS = 2.0  # what a kill can lose, beyond the trial under way
_SHORTEST_LIMIT_SECONDS, _ENDLESS = 120.0, 20  # times the longest trial so far


def calls_of(settings: FunctionSettings, files: HeldFiles, trials: Sequence[int]) -> Iterator[Call]:
    values = with_paths(settings.parameters, files)
    draws = {name: drawn(law, name, settings.seed, trials) for name, law in settings.draws.items()}
    for i, seed in enumerate(trial_seeds(settings.seed, trials)):
        yield Call(settings.function, values | {name: each[i] for name, each in draws.items()}, seed)


def arrays_of(calls: Sequence[Call], results: Sequence[Result]) -> dict[str, np.ndarray]:
    return as_arrays(results) | {
        TRIAL_SEED.name: np.array([call.seed for call in calls], TRIAL_SEED.dtype),
        TRACEBACK.name: np.array([each.traceback for each in results], object),
        "_doubts": np.array([[bool(each.unstored)] for each in results], int),
    }


_held: dict[tuple[str, str], FunctionProcess] = {}


def _process(place: str, files: HeldFiles, on_gpu: bool) -> FunctionProcess:
    """The process for this source file. A worker holds one at a time, for all the points that use its file."""
    if (identity := (place, repr(files))) not in _held:
        while _held:
            _held.popitem()[1].close()
        _held[identity] = FunctionProcess(place, files, on_gpu)
    return _held[identity]


class FunctionRunner:
    fewest = 1

    def __init__(self, settings: FunctionSettings, files: HeldFiles, on_gpu: bool, timeout: float | None) -> None:
        self._settings, self._files, self._timeout = settings, files, timeout
        self._process, self._longest = _process(settings.place, files, on_gpu), 0.0
        self._process.parameters(settings.function)  # an import that fails is the worker's failure, and no trial's
        self.platform = describe_host() | {"numpy": np.__version__, "device": "gpu" if on_gpu else "cpu"}

    @property
    def _limit(self) -> float:
        if self._timeout or not self._longest:
            return self._timeout or FIRST_TRIAL_SECONDS
        return max(_SHORTEST_LIMIT_SECONDS, _ENDLESS * self._longest)

    def run(self, first: int, count: int) -> dict[str, np.ndarray]:
        calls, results = list(calls_of(self._settings, self._files, range(first, first + count))), []
        started = time.monotonic()
        for result in self._process.calls(calls, self._limit, _LONGEST_BLOCK_SECONDS):
            results.append(result)
            if not result.traceback:
                self._longest = max(self._longest, time.monotonic() - started)
            started = time.monotonic()
        calls = calls[: len(results)]
        draws = {as_result(key): each for key, each in draws_of(self._settings, first, len(calls)).items()}
        return {name: array[None] for name, array in (arrays_of(calls, results) | draws).items()}
