"""The paths that a store keeps, and which trials those are."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import Settings, Study

KEPT = "_kept"  # among a runner's results: a KeptPath for each trial that may be chosen, and else None

_USUAL_COUNT = 5
_MOST_POINTS = 1000  # a study with more points keeps no paths by default


class KeptPath(NamedTuple):
    """The path of a trial's last episode. Each array has a row for each state."""

    trial: int
    outcome: int
    severity: float  # with `score`, what orders the trials from best to worst
    score: float
    state: np.ndarray
    control: np.ndarray  # the one chosen in that state, so NaN in the last
    effective_samples: np.ndarray  # of the decision in that state, so also NaN in the last
    facts: Mapping[str, Any]  # of its system, for a reader who cannot build it; `state_names` and `control_names` too


def kept_count(study: Study) -> int:
    """How many paths of each outcome a point of the study keeps."""
    if study.kept_paths is not None:
        return study.kept_paths
    return _USUAL_COUNT if len(study.points) <= _MOST_POINTS else 0


def keeping(settings: Settings, count: int) -> Settings:
    """The settings with the count of paths to keep, for a worker.

    The count changes no result, so it is no part of a point's stored settings.
    """
    return settings.with_values({KEPT: count})


def chosen(standings: np.ndarray, count: int) -> np.ndarray:
    """The rows to keep: the first `count` of each outcome, the best and the worst.

    A row is the first four fields of a KeptPath. Choosing among each block's choice gives the same as choosing among
    all trials, so the order in which blocks arrive does not matter.
    """
    trials, outcomes, severities, scores = standings.T
    by_trial, by_merit = np.argsort(trials), np.lexsort((trials, scores, severities))
    firsts = (by_trial[outcomes[by_trial] == each][:count] for each in np.unique(outcomes))
    return np.unique(np.concatenate([*firsts, by_merit[:1], by_merit[-1:]]))


def chosen_paths(paths: Sequence[KeptPath], count: int) -> list[KeptPath]:
    paths = sorted(paths, key=lambda each: each.trial)
    return [paths[row] for row in chosen(np.array([each[:4] for each in paths]).reshape(-1, 4), count)]
