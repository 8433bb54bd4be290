"""Several points as one sample, for `--pool`.

Points with other seeds add independent trials. Points with one seed meet the same noise in each trial, so
together they add one value for it.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import find_axes, is_replication, label_counts
from mppilab.analysis.stats.means import cluster_values, notes
from mppilab.study.description import Label, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import is_paired, luck_of
from mppilab.study.metrics.spec import MetricSpec, Sample
from mppilab.study.store.reader import Rows, Store

Index = tuple[int, ...]


class PooledData(PointData):
    """The trials of several points as one sample. Its `replicates` are alike but for their seeds.

    A trial's id encodes its number, its replicate and its member.
    """

    def __init__(self, replicates: Sequence[Sequence[PointData]], every: int = 1) -> None:
        super().__init__(replicates[0][0].store, replicates[0][0].point, every)
        self._replicates, self._width = replicates, len(replicates[0])
        self._members = [member for replicate in replicates for member in replicate]

    @classmethod
    def of(cls, store: Store, replicates: Sequence[Sequence[Point]]) -> "PooledData":
        return cls([[PointData(store, point) for point in replicate] for replicate in replicates])

    @property
    def members(self) -> list[PointData]:
        return self._members

    @functools.cached_property
    def replicates(self) -> list[PointData]:
        return [PooledData([replicate], self._every) for replicate in self._replicates]

    def read_every(self, every: int) -> "PooledData":
        return PooledData([[member.read_every(every) for member in each] for each in self._replicates], every)

    @functools.cached_property
    def _shared_trials(self) -> list[np.ndarray]:
        """For each replicate, the trials that all its points have.

        A point with more trials than the others must not weigh more.
        """
        done = [member.finished for member in self.members]
        return [
            functools.reduce(np.intersect1d, done[first : first + self._width])
            for first in range(0, len(done), self._width)
        ]

    @property
    def leaves_trials_out(self) -> bool:
        return self._width * sum(map(len, self._shared_trials)) < sum(len(each.finished) for each in self.members)

    def _ids(self, position: int, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of a member's trials are kept, and their ids."""
        kept = np.isin(trials, self._shared_trials[position // self._width])
        return kept, trials[kept] * len(self.members) + position

    def _joined(self, pieces: Sequence[tuple[np.ndarray, np.ndarray]]) -> Sample:
        placed = [(self._ids(position, trials), values) for position, (trials, values) in enumerate(pieces)]
        return Sample(
            np.concatenate([ids for (_, ids), _ in placed]), np.concatenate([each[kept] for (kept, _), each in placed])
        )

    def sample(self, metric: MetricSpec) -> Sample:
        if metric not in self._samples:
            self._samples[metric] = self._joined([member.sample(metric) for member in self.members])
        return self._samples[metric]

    @functools.cached_property
    def outcomes(self) -> Rows:
        pieces = [(each.outcomes.trials, each.outcomes.values["outcome"]) for each in self.members]
        if pieces[0][1].ndim > 1:  # points may differ in their episodes, and -1 is no outcome
            most = max(values.shape[1] for _, values in pieces)
            pieces = [
                (ids, np.pad(each, ((0, 0), (0, most - each.shape[1])), constant_values=-1)) for ids, each in pieces
            ]
        trials, values = self._joined(pieces)
        return Rows(trials, {"outcome": values})

    def chunks(self, variables: Sequence[str]) -> Iterator[Rows]:
        for position, member in enumerate(self.members):
            for trials, values in member.chunks(variables):
                kept, ids = self._ids(position, trials)
                yield Rows(ids, {name: each[kept] for name, each in values.items()})

    def draw_of(self, trials: np.ndarray) -> np.ndarray:
        return trials // self._width

    def independent(self, sample: Sample) -> np.ndarray:
        if self._width == 1:
            return sample.values
        return cluster_values(self.draw_of(sample.trials), sample.values, sample.trials % self._width)

    def values_by_label(self, sample: Sample) -> np.ndarray:
        return np.bincount(sample.trials[np.isfinite(sample.values)] % self._width, minlength=self._width)

    def _uncounted_failures(self, metric: MetricSpec, direction: str | None) -> Sample:
        return self._joined([member.uncounted_failures(metric, direction) for member in self.members])


class Pooling:
    """The rows of a table in which some axes are pooled. With none, each point is a row."""

    def __init__(self, study: Study, names: str | Sequence[str] = ()) -> None:
        self.study, self.positions = study, find_axes(study, names)
        self.kept = [position for position in range(len(study.axes)) if position not in self.positions]
        self.dims = [study.axes[position].dim for position in self.positions]
        if self.positions and not is_paired(study):
            raise InputError(
                f"unpaired runs cannot be pooled. To join them, import them without --axis {self.dims[0]}."
            )

    def place(self, point: Point) -> Index:
        """The point's positions on the pooled axes."""
        return tuple(point.index[position] for position in self.positions)

    def labels(self, point: Point) -> dict[str, Label]:
        return {dim: label for dim, label in self.study.labels(point).items() if dim not in self.dims}

    def rows(self, points: Sequence[Point]) -> list[list[Point]]:
        found: dict[Index, list[Point]] = {}
        for point in points:
            found.setdefault(tuple(point.index[position] for position in self.kept), []).append(point)
        return [found[index] for index in sorted(found)]

    def _replicates(self, row: Sequence[Point]) -> list[list[Point]]:
        by_seed: dict[int, list[Point]] = {}
        for point in row:
            by_seed.setdefault(point.settings.seed, []).append(point)
        differing = [position for position in self.positions if not is_replication(self.study.axes[position])]
        kinds = {tuple(tuple(point.index[i] for i in differing) for point in each) for each in by_seed.values()}
        # Unlike sets of points are no repeats of one experiment. Trials with different numbers always are.
        return list(by_seed.values()) if len(kinds) == 1 else [list(row)]

    def is_clustered(self, rows: Sequence[Sequence[Point]]) -> bool:
        """Whether some row has several values for one draw of the noise."""
        return any(len(self._replicates(row)[0]) > 1 for row in rows)

    def data(self, store: Store, row: Sequence[Point]) -> PointData:
        return PooledData.of(store, self._replicates(row)) if self.positions else PointData(store, row[0])

    def alike(self, store: Store, rows: Sequence[Sequence[Point]]) -> list[PointData]:
        """The data of rows that have the same pooled labels, arranged so that their trials pair up."""
        if len({tuple(map(len, self._replicates(row))) for row in rows}) == 1:
            return [self.data(store, row) for row in rows]
        return [PooledData.of(store, [row]) for row in rows]

    def count(self, points: Sequence[Point]) -> int:
        """How many points a row pools if it lacks none."""
        return len(set(map(self.place, points)))


def lucky_axes(study: Study, points: Sequence[Point]) -> list[int]:
    """The axes of seeds that must be pooled before these points can be judged, since their trials share some luck."""
    if not any(luck_of(point.settings) for point in points):
        return []
    return [i for i, count in enumerate(label_counts(points)) if count > 1 and is_replication(study.axes[i])]


def pooling_note(data: PointData, wanted: int) -> str:
    lacking = f"pools only {len(data.members)} of the {wanted} labels" if len(data.members) < wanted else ""
    uneven = isinstance(data, PooledData) and data.leaves_trials_out
    return notes(lacking, "only the trials that all the pooled points have" if uneven else "")
