"""On a worker: which of a point's trials may be among those that the store keeps, and their paths."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.settings import LoopSettings
from mppilab.study.kinds.closed_loop.world import World
from mppilab.study.kinds.kept_paths import KEPT, KeptPath, chosen


def _one_earlier(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)]).astype(np.float32)


def kept_count_in(settings: LoopSettings) -> int:
    """How many paths of each outcome the point keeps. A calibration has no outcomes, and keeps none."""
    return settings.data.get(KEPT, 0) if settings.is_steered else 0


class PathKeeper:
    """Picks the paths of one point that a worker sends on.

    It remembers those that it has sent, and sends none that they rule out.

    `longest` is the number of steps that the log has room for.
    """

    def __init__(self, settings: LoopSettings, files: HeldFiles, longest: int) -> None:
        self._longest = longest
        self._settings, self._files, self._offered = settings, files, np.zeros((0, 4))

    @functools.cached_property
    def _facts(self) -> dict[str, Any]:
        return World(self._settings, self._files).facts._asdict()

    def offer(self, first: int, results: Mapping[str, np.ndarray], log_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """For each trial from `first`: its KeptPath if the store may keep it, and else None.

        `log_of` gives a trial's log, by its position among these.
        """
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
