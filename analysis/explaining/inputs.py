"""One point's draws beside a metric, with a column for each number that varies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.exports import as_columns
from mppilab.analysis.samples import PointData
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import with_named_draws
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.store.reader import Store
from mppilab.study.variables import LARGEST_DRAW


class Input(NamedTuple):
    name: str
    values: np.ndarray
    words: Sequence[str] = ()  # for a choice among words: the words, which `values` index


class Cases(NamedTuple):
    """The trials that have a value of the metric."""

    trials: np.ndarray
    values: np.ndarray
    inputs: list[Input]
    lacking: int  # trials that count and have no finite value

    @property
    def is_of_events(self) -> bool:
        return bool(np.isin(self.values, (0, 1)).all())


def with_draws(store: Store, trust_code: bool) -> Study:
    """The store's study, with its draws.

    A store of an earlier format holds none, so they are derived from its settings.
    """
    study = store.study
    if not store.manifest.has_draws:
        study.check_trusted(trust_code)
        draws = (draw for point in study.points for draw in kind_of(study).draws(point.settings, study.files))
        study = with_named_draws(study, dict.fromkeys(draws))
    if not study.draws:
        raise InputError(
            f"this study has no draws of up to {LARGEST_DRAW} numbers to explain it by. Draw a key in its spec, as in "
            "{uniform: [1, 2]}, and run that into a new store."
        )
    return study


def _draws(store: Store, study: Study, point: Point) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
    if store.manifest.has_draws:
        return store.read(point, [each.name for each in study.draws])
    count = int(PointData(store, point).finished.max(initial=0)) + 1
    found = kind_of(study).drawn(point.settings, study.files, 0, count)
    own = [(each, found[each.long_name]) for each in study.draws if each.long_name in found]
    return np.arange(count), {draw.name: values if draw.dims else values[:, 0] for draw, values in own}


def cases_of(store: Store, study: Study, point: Point, metric: MetricSpec) -> Cases:
    (measured, values), (drawn, draws) = PointData(store, point).sample(metric), _draws(store, study, point)
    finite, inputs = np.isfinite(values), []
    trials, rows, others = np.intersect1d(measured[finite], drawn, assume_unique=True, return_indices=True)
    for name, column in as_columns(draws).items():
        column, words = column if len(others) == len(column) else column[others], []
        if column.dtype == object:
            labels, column = np.unique(column.astype(str), return_inverse=True)
            words = labels.tolist()
        if len(column) and np.isfinite(column).all() and column.min() < column.max():
            inputs.append(Input(name, column, words))
    return Cases(trials, values[finite][rows], inputs, int((~finite).sum()))
