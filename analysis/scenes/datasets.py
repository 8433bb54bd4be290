"""Trials with their paths, as xarray Datasets. Shorter paths are padded with NaN."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mppilab.analysis.scenes.trials import Trial
from mppilab.study.description import Point, Study
from mppilab.study.kinds.closed_loop.programs.replayed_path import MEASURED

_TAKEN = {
    "point",
    "state",
    "control",
    "time",
    "component",
    "name",
    "input",
    "control_name",
    "matches",
    "kept",
    *MEASURED.values(),
}


def _padded(names: Sequence[Sequence[str]]) -> np.ndarray:
    return np.array([[*each, *[""] * (max(map(len, names)) - len(each))] for each in names])


def as_dataset(study: Study, points: Sequence[Point], trials: Sequence[Trial], with_measurements: bool) -> xr.Dataset:
    """The trials' paths as a Dataset over `point`, `trial` and `step`."""
    numbers, steps = (
        sorted({trial.number for trial in trials}),
        np.unique(np.concatenate([t.path.steps for t in trials])),
    )
    rows = {point.index: row for row, point in enumerate(points)}
    places = [(rows[trial.point.index], int(np.searchsorted(numbers, trial.number))) for trial in trials]

    def by_step(values_of: Callable[[Trial], np.ndarray], *dims: str) -> tuple[Any, ...]:
        every = list(map(values_of, trials))
        widest = np.max([each.shape[1:] for each in every], axis=0).astype(int)
        array = np.full((len(points), len(numbers), len(steps), *widest), np.nan, np.float32)
        for place, trial, values in zip(places, trials, every, strict=True):
            array[place][np.searchsorted(steps, trial.path.steps), *map(slice, values.shape[1:])] = values
        return ("point", "trial", "step", *dims), array

    def measured(name: str) -> tuple[Any, ...]:
        return by_step(lambda trial: trial.path.measured.get(name, np.full(len(trial.times), np.nan)))

    outcomes, matches = np.full((len(points), len(numbers)), "", object), np.zeros((len(points), len(numbers)), bool)
    kept = matches.copy()
    for place, trial in zip(places, trials, strict=True):
        outcomes[place], matches[place], kept[place] = trial.path.outcome, not trial.path.differing, trial.path.is_kept
    data = {
        "state": by_step(lambda trial: trial.path.states, "component"),
        "control": by_step(lambda trial: trial.path.controls, "input"),
        **{name: measured(name) for name in MEASURED.values() if with_measurements},
        "outcome": (("point", "trial"), outcomes.astype(str)),
        "matches": (("point", "trial"), matches),
        "kept": (("point", "trial"), kept),
    }
    worlds = [next(trial.world for trial in trials if trial.point.index == point.index) for point in points]

    def by_point(dim: str, values: np.ndarray, **attributes: str) -> tuple[Any, ...]:
        """A coordinate along `dim`, which also has the dimension `point` if the points differ in it."""
        return (dim, values[0], attributes) if (values == values[0]).all() else (("point", dim), values, attributes)

    labels = {
        f"{axis.dim} (axis)" if axis.dim in _TAKEN else axis.dim: ("point", [study.labels(p)[axis.dim] for p in points])
        for axis in study.axes
    }
    coordinates = {
        "point": list(map(study.describe, points)),
        "trial": numbers,
        "step": steps,
        "time": by_point("step", np.outer([world.dt for world in worlds], steps), units="s"),
        "name": by_point("component", _padded([world.state_names for world in worlds])),
        "control_name": by_point("input", _padded([world.control_names for world in worlds])),
    }
    return xr.Dataset(data, coordinates | labels)
