"""Times whole episodes step by step, whatever the kind of trial."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.study.kinds.base import Stopwatch

_RUNS = 3  # of each episode
_FEWEST_EPISODES, _MOST_EPISODES = 3, 200
_ENOUGH_STEPS = 1000
_ENOUGH_SECONDS = 0.2  # of steps, in one run of a point's episodes


class StepTimes(NamedTuple):
    """One point's seconds for a step. The fields are `timing`'s columns."""

    step_seconds: float  # the mean
    step_low: float  # the 10th and 90th percentiles of the episodes' own means
    step_high: float
    step_q99: float
    step_max: float
    steps_timed: int


def _first_run(stopwatch: Stopwatch) -> list[np.ndarray]:
    episodes = [stopwatch(trial) for trial in range(_FEWEST_EPISODES)]
    while len(episodes) < _MOST_EPISODES:
        if len(steps := np.concatenate(episodes)) >= _ENOUGH_STEPS or steps.sum() >= _ENOUGH_SECONDS:
            break
        episodes.append(stopwatch(len(episodes)))
    return episodes


def _summary(episodes: Sequence[np.ndarray]) -> StepTimes:
    steps = np.concatenate(episodes)
    mean, (low, high) = steps.mean(), np.quantile([each.mean() for each in episodes], [0.1, 0.9])
    return StepTimes(mean, min(low, mean), max(high, mean), float(np.quantile(steps, 0.99)), steps.max(), len(steps))


def time_episodes(stopwatches: Sequence[Stopwatch]) -> list[StepTimes]:
    """Times each point's episodes several times, and sums up the steps.

    A step counts as the median of its runs, so that a slow one is the controller's doing and not the machine's. The
    points take turns, so that a slow spell of the machine falls on all alike.
    """
    points = [[[seconds] for seconds in _first_run(stopwatch)] for stopwatch in stopwatches]
    for _ in range(_RUNS - 1):
        for stopwatch, episodes in zip(stopwatches, points, strict=True):
            for trial, runs in enumerate(episodes):
                if len(again := stopwatch(trial)) == len(runs[0]):  # plain Python need not repeat itself
                    runs.append(again)
    return [_summary([np.median(runs, axis=0) for runs in episodes]) for episodes in points]
