"""On a worker: which of a point's trials may be among those that the store keeps, and their paths."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.settings import LoopSettings
from mppilab.study.kinds.closed_loop.world import World
from mppilab.study.kinds.kept import KEPT, KeptPath, chosen


def _one_earlier(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)]).astype(np.float32)


def kept_count_in(settings: LoopSettings) -> int:
    """A route has no outcomes to keep paths of."""
    return settings.data.get(KEPT, 0) if settings.is_steered else 0


class PathKeeper:
    """It remembers what it has offered, and offers nothing that those trials rule out."""

    def __init__(self, settings: LoopSettings, files: HeldFiles, longest: int) -> None:
        """`longest` is the steps that the log has room for."""
        self._longest = longest
        self._settings, self._files, self._offered = settings, files, np.zeros((0, 4))

    @functools.cached_property
    def _facts(self) -> dict[str, Any]:
        return World(self._settings, self._files).facts._asdict()

    def offer(self, first: int, results: Mapping[str, np.ndarray], log_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """A KeptPath or None for each trial. `log_of` is given a position among them."""
        outcomes, steps = (results[name].reshape(len(results[name]), -1)[:, -1] for name in ("outcome", "steps"))
        paths, trials = np.full(len(steps), None), first + np.arange(len(steps))
        new = np.column_stack([trials, outcomes, *self._settings.badness(results)])[steps <= self._longest]

        def of_these(standings: np.ndarray) -> np.ndarray:
            return (standings[:, 0] >= first) & (standings[:, 0] < first + len(steps))

        earlier = self._offered[~of_these(self._offered)]  # a block may be asked for again
        self._offered = (every := np.concatenate([earlier, new]))[chosen(every, kept_count_in(self._settings))]
        for trial, outcome, severity, score in self._offered[of_these(self._offered)].tolist():
            row, size = int(trial) - first, self._settings.system.control_size
            log = log_of(row)[: steps[row] + 1].copy()
            if not steps[row]:  # an earlier episode diverged, and this one never began
                log[:] = np.nan
            samples = _one_earlier(np.diff(log[:, -1].astype(float)))
            arrays = log[:, : -size - 1], _one_earlier(log[1:, -size - 1 : -1]), samples
            paths[row] = KeptPath(int(trial), int(outcome), severity, score, *arrays, self._facts)
        return paths
