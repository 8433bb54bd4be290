"""One point's trials as samples: a number for each trial, or sums of curves."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from mppilab.analysis.deciding.levels import at_each_look
from mppilab.analysis.precision import StoppingRule
from mppilab.analysis.stats.crossovers import Crossing, crossover_steps
from mppilab.analysis.stats.curves import Band, CurveSums, UnevenSums
from mppilab.study.description import CRASHES, OUTCOMES, Point, Precision, Settings, Study
from mppilab.study.kinds.base import Luck
from mppilab.study.kinds.registry import catalogue_of, clock_of, kind_of, luck_of, ticks_of
from mppilab.study.metrics.spec import Bounds, MetricSpec, Sample, per_trial
from mppilab.study.store.reader import Rows, Store
from mppilab.study.store.stops import first_rows


class Gauge:
    """Measures the trials of one point, whether they come from a store or straight from a worker.

    With `every`, curves are read only at its multiples and at their last step.
    """

    def __init__(self, study: Study, settings: Settings, every: int = 1) -> None:
        self.study, self.catalogue, self.clock = study, catalogue_of(study), clock_of(settings)
        self._settings, self._every = settings, every
        self._thresholds: dict[object, np.ndarray] = {}

    @property
    def horizon(self) -> int:
        return self.clock.most_steps

    @property
    def breakdown_rate(self) -> MetricSpec:
        return self.catalogue.find(f"{kind_of(self.study).usual.failure}_rate")

    @property
    def stride(self) -> int:
        """The steps that a stored time is resolved to."""
        return min(max(self.clock.stride, self._every), self.horizon)

    def step_length(self, in_seconds: bool) -> float:
        return self.clock.step_seconds if in_seconds else 1

    @functools.cached_property
    def _read_steps(self) -> np.ndarray:
        recorded = ticks_of(self.study, self._settings, "step").values
        return (recorded % self._every == 0) | (recorded == self.horizon)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        return ticks_of(self.study, self._settings, "step").values[self._read_steps]

    def threshold(self, name: str = "crossover") -> np.ndarray:
        """The level that the named metric's curve is to cross, at each of `steps`."""
        level = self.catalogue.find(name).threshold
        assert level is not None
        if level not in self._thresholds:
            self._thresholds[level] = level(self._settings, self.study.files, self.steps)
        return self._thresholds[level]

    def rare_bounds(self, metric: MetricSpec) -> Bounds | None:
        if metric.rare_bounds is None or metric.given or not metric.is_mean:
            return None
        low, high = np.multiply(metric.rare_bounds(self._settings), self.step_length(metric.in_seconds))
        return low, high

    def known_bounds(self, metric: MetricSpec) -> Bounds | None:
        """The lowest and the highest value of one trial: the metric's own, or those that the study's question gives."""
        if metric.is_bounded:
            return metric.bounds
        given = self.study.question.bounds if self.study.question else ()
        return next(((low, high) for name, low, high in given if name == metric.name), None)

    def stopping_rule(self, precision: Precision) -> StoppingRule:
        metric = self.catalogue.find(precision.metric)
        return StoppingRule(precision, metric, self.rare_bounds(metric))

    def measure(self, metric: MetricSpec, rows: Rows) -> Sample:
        stored = rows.values
        if metric.threshold:
            (curve,) = metric.variables
            stored = {curve: crossover_steps(stored[curve], self.steps, self.threshold(metric.name))}
        trials, values = metric.of(rows.trials, stored)
        return Sample(trials, values.astype(float) * self.step_length(metric.in_seconds))

    def of_each(self, metric: MetricSpec, rows: Rows) -> np.ndarray:
        """A value for every trial: NaN for one that does not count, and for all where the system lacks the metric."""
        values = np.full(len(rows.trials), np.nan)
        if rows.values.keys() >= set(metric.stored):
            counted = self.measure(metric, Rows(np.arange(len(values)), rows.values))
            values[counted.trials] = counted.values
        return values

    def failed_in(self, metric: MetricSpec, direction: str | None, rows: Rows) -> np.ndarray:
        """For each row, 1 if its trial failed in a way that could flatter the metric, as in `uncounted_failures`."""
        broke_down, values = self.of_each(self.breakdown_rate, rows), self.of_each(metric, rows)
        return _flattering_failures(metric, direction, broke_down, values, rows.values.get("outcome"))


def _flattering_failures(
    metric: MetricSpec, direction: str | None, broke_down: np.ndarray, values: np.ndarray, outcomes: np.ndarray | None
) -> np.ndarray:
    """For each trial, 1 if it failed in a way that the metric does not count.

    Each array has a row for each trial. Only a metric of one outcome's trials needs the `outcomes`.
    """
    crashed = np.zeros(len(values), bool)
    if metric.given:
        assert outcomes is not None
        crashed = np.isin(outcomes, CRASHES)
        values = np.where(OUTCOMES.index(metric.given) == outcomes.T, values, np.nan).T
    failed = broke_down * (not metric.counts_breakdowns)
    return np.maximum(failed, per_trial(metric.failures(values, crashed, direction)))


def joint_rare_bounds(metric: MetricSpec, gauges: Sequence[Gauge]) -> Bounds | None:
    """The span of the bounds at which these points' rare values lie, if the metric has any."""
    ends = [bounds for gauge in gauges if (bounds := gauge.rare_bounds(metric))]
    return (float(np.min(ends)), float(np.max(ends))) if ends else None


class PointData(Gauge):
    """One point's finished trials in a store, read as they are needed."""

    def __init__(self, store: Store, point: Point, every: int = 1) -> None:
        super().__init__(store.study, point.settings, every)
        self.store, self.point = store, point
        self._samples: dict[MetricSpec, Sample] = {}
        self._sums: dict[str, CurveSums] = {}
        self._failures: dict[tuple[MetricSpec, str | None], Sample] = {}

    @property
    def members(self) -> list["PointData"]:
        """The points that it pools, which for a single point is itself."""
        return [self]

    @property
    def replicates(self) -> list["PointData"]:
        """Its parts that differ only in their seed. A single point has one: itself."""
        return [self]

    @property
    def luck(self) -> Luck | None:
        return next(filter(None, (luck_of(member.point.settings) for member in self.members)), None)

    def read_every(self, every: int) -> "PointData":
        return PointData(self.store, self.point, every)

    @property
    def failures(self) -> Sample:
        """For every finished trial, whether it broke down."""
        return self.sample(self.breakdown_rate)

    @property
    def finished(self) -> np.ndarray:
        return self.failures.trials

    def uncounted_failures(self, metric: MetricSpec, direction: str | None) -> Sample:
        """For every finished trial, whether it failed in a way that could flatter the metric.

        A trial of several episodes gives the share of them that did.
        """
        if (metric, direction) not in self._failures:
            self._failures[metric, direction] = self._uncounted_failures(metric, direction)
        return self._failures[metric, direction]

    def _uncounted_failures(self, metric: MetricSpec, direction: str | None) -> Sample:
        trials, broke_down = self.failures
        if metric.statistic == "crossing" or not len(trials):
            return Sample(trials, broke_down * (not metric.counts_breakdowns))
        values, counted = np.full(len(trials), np.nan), self.sample(metric)
        values[np.isin(trials, counted.trials)] = counted.values[np.isin(counted.trials, trials)]
        outcomes = self.outcomes.values["outcome"][np.isin(self.outcomes.trials, trials)] if metric.given else None
        return Sample(trials, _flattering_failures(metric, direction, broke_down, values, outcomes))

    def values_by_label(self, sample: Sample) -> np.ndarray:
        """How many finite values each pooled label has."""
        return np.array([np.isfinite(sample.values).sum()])

    def draw_of(self, trials: np.ndarray) -> np.ndarray:
        """Numbers each trial's draw of the noise, so that trials which meet the same noise get the same number."""
        return trials

    def independent(self, sample: Sample) -> np.ndarray:
        """The sample's values, with one for each draw of the noise, so that they are independent."""
        return sample.values

    @functools.cached_property
    def outcomes(self) -> Rows:
        return self._in_order(self.store.read(self.point, ["outcome"]))

    @functools.cached_property
    def _unbroken(self) -> int:
        return len(first_rows(self.store, self.point, ["done"]).trials)

    def _in_order(self, rows: Rows) -> Rows:
        """The rows to use. Under a question, those are only the trials before the first gap.

        Trials that finish out of turn are the quick ones, and would bias the result.
        """
        if self.study.question is None:
            return rows
        kept = rows.trials < self._unbroken
        return Rows(rows.trials[kept], {name: each[kept] for name, each in rows.values.items()})

    def crossing(self, name: str = "crossover", only: np.ndarray | None = None) -> Crossing:
        metric = self.catalogue.find(name)
        sums = self.sums(metric.variables[0], only)
        return Crossing(sums, self.steps, self.threshold(name), self.step_length(metric.in_seconds))

    def chunks(self, variables: Sequence[str]) -> Iterator[Rows]:
        for trials, values in map(self._in_order, self.store.rows(self.point, variables)):
            if not len(trials):
                return
            if self._every > 1:
                values = {name: curves[:, self._read_steps] for name, curves in values.items()}
            yield Rows(trials, values)

    def sample(self, metric: MetricSpec) -> Sample:
        if metric not in self._samples:
            pieces = [self.measure(metric, rows) for rows in self.chunks(metric.stored)]
            empty = Sample(np.zeros(0, int), np.zeros(0))
            self._samples[metric] = Sample(*map(np.concatenate, zip(empty, *pieces, strict=True)))
        return self._samples[metric]

    def sums(self, variable: str, only: np.ndarray | None = None) -> CurveSums:
        """The sums of a variable's curves, over all the trials or `only` some."""
        if only is None and variable in self._sums:
            return self._sums[variable]
        dim = self.store.layout.variables[variable].dims[-1]
        sums = CurveSums(len(self.steps) if dim == "step" else ticks_of(self.study, self.point.settings, dim).size)
        for trials, values in self.chunks([variable]):
            kept = slice(None) if only is None else np.isin(trials, only)
            sums.add(trials[kept], values[variable][kept])
        if only is None:
            self._sums[variable] = sums
        return sums

    def band(self, variable: str, confidence: float) -> Band:
        """The band of a curve's mean.

        Where curves differ in length, each step has those that reach it, and a short one is not left out.
        """
        confidence = at_each_look(self.study, confidence)
        if size := self.study.found_sizes.get(self.store.layout.variables[variable].dims[-1]):
            sums = UnevenSums(size)
            for trials, values in self.chunks([variable]):
                sums.add(trials, values[variable])
            if sums.is_uneven:
                return sums.band(confidence)
        return self.sums(variable).band(confidence)
