"""A metric as a search sees it: a value for each trial, and an order of the candidates."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from mppilab.analysis.samples import Gauge
from mppilab.analysis.stats.method_choice import estimate_of, methods_for
from mppilab.analysis.stats.paired import paired_rates
from mppilab.study.description import CRASHES, Settings, Study, Tried
from mppilab.study.store.journal import TRIAL
from mppilab.study.store.reader import Rows
from mppilab.study.tuning.space import Values

# A journal's value for a trial that broke down, and for every trial of a candidate whose code failed.
BROKE_DOWN, CODE_FAILED = math.inf, -math.inf

_FAILURES_LEVEL = 0.01  # strict, since a search asks in every round
_SLOPE_LEVEL = 0.1  # two-sided, of which one side counts
_POLISHES = 3


def has_failed(rows: np.ndarray) -> bool:
    return bool((rows["value"] == CODE_FAILED).any())


def _rates_differ(failures: np.ndarray) -> bool:
    """Whether the candidates' failure rates differ, by Cochran's Q test on (candidates, trials)."""
    size, by_candidate, by_trial = len(failures), failures.sum(axis=1), failures.sum(axis=0)
    if not (discord := np.sum(by_trial * (size - by_trial))):
        return False
    return special.chdtrc(size - 1, (size - 1) * size**2 * by_candidate.var() / discord) < _FAILURES_LEVEL


def _completed(values: np.ndarray) -> np.ndarray:
    """Fills each gap in (candidates, trials) with the candidate's level plus the trial's difficulty (median polish).

    So a candidate gains nothing by lacking the trials that the others found hard.
    """
    if not np.isnan(values).any():
        return values
    difficulty = np.zeros(values.shape[1])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a candidate or a trial may have none
        for _ in range(_POLISHES):
            level = np.nanmedian(values - difficulty, axis=1, keepdims=True)
            difficulty = np.nanmedian(values - level, axis=0)
    return np.where(np.isnan(values), level + difficulty, values)


class Objective:
    """Judges candidates by the tuned metric.

    Its methods take a journal's rows, and those of several candidates are for the same trials.
    """

    def __init__(self, study: Study, settings: Settings) -> None:
        self._gauge, self._direction = Gauge(study, settings), settings.tuning.direction
        self._metric = self._gauge.catalogue.find(settings.tuning.metric)
        self._sign = 1 if self._direction == "min" else -1

    def of_trials(self, results: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """A journal's rows, from one candidate's results."""
        rows, trials = np.zeros(count, TRIAL), Rows(np.arange(count), dict(results))
        values = self._gauge.of_each(self._metric, trials)
        broke_down = self._gauge.of_each(self._gauge.breakdown_rate, trials) == 1
        is_sound = ~np.isinf(values) & (~broke_down | self._metric.counts_breakdowns)
        rows["done"], rows["value"] = True, np.where(is_sound, values, BROKE_DOWN)
        if "outcome" in results:
            rows["crashed"] = np.isin(results["outcome"], CRASHES).reshape(count, -1).any(axis=1)
        if "traceback" in results:  # a failed call has no value, or failing would be a way to avoid collisions
            rows["value"][results["failed"] == 1] = np.nan
        return rows

    def _values(self, rows: np.ndarray) -> np.ndarray:
        """The rows' values, with NaN for a trial that does not count. A time that never comes does count, as ∞."""
        values = rows["value"]
        return values if self._metric.scale == "time" else np.where(np.isfinite(values), values, np.nan)

    def _failures(self, rows: np.ndarray) -> np.ndarray:
        broke_down = (rows["value"] == BROKE_DOWN) & (self._metric.scale != "time")
        return broke_down | self._metric.failures(rows["value"], rows["crashed"], self._direction)

    def _estimate(self, values: np.ndarray) -> float:
        return estimate_of(values[~np.isnan(values)], self._metric.statistic, self._metric.level, self._metric.scale)

    def summary(self, values: Values, rows: np.ndarray) -> Tried:
        estimate = math.nan if (failed := has_failed(rows)) else self._estimate(self._values(rows))
        kept, lacking = estimate if math.isfinite(estimate) else None, int(np.sum(~np.isfinite(rows["value"])))
        return Tried(values, len(rows), kept, lacking, int(rows["crashed"].sum()), failed)

    def _badness(self, values: np.ndarray, has_failures: bool) -> tuple[float, int]:
        if math.isnan(estimate := self._estimate(values)):
            is_flawless = self._metric.shuns_crashes(self._direction) and not has_failures
            return (-math.inf if is_flawless else math.inf), 0
        return self._sign * estimate, int(np.isinf(values).sum())

    def best_first(self, candidates: Sequence[np.ndarray]) -> list[int]:
        """The candidates' positions, best first.

        Those that really fail more often go last, and the metric orders the rest.

        A tie goes to the earlier one.
        """
        failures = np.array([self._failures(rows) for rows in candidates])
        counts = failures.sum(axis=1)
        most = next(each for each in np.unique(counts)[::-1] if not _rates_differ(failures[counts <= each]))
        values = np.array([self._values(rows) for rows in candidates])
        if self._metric.scale != "time":
            values[counts <= most] = _completed(values[counts <= most])
        keys = [(max(count, most), self._badness(each, count > 0)) for count, each in zip(counts, values, strict=True)]
        return sorted(range(len(candidates)), key=keys.__getitem__)

    def failure_count(self, rows: np.ndarray) -> int:
        return int(self._failures(rows).sum())

    def is_clearly_better(self, first: np.ndarray, second: np.ndarray) -> bool:
        failures = paired_rates(self._failures(first), self._failures(second))
        if failures.p_value < _SLOPE_LEVEL:
            return failures.estimate < 0
        metric, pair = self._metric, np.array([self._values(first), self._values(second)])
        test = methods_for(metric.statistic, metric.level, metric.scale, metric.bounds)[1]
        difference = test(*pair[:, ~np.isnan(pair).any(axis=0)], confidence=1 - _SLOPE_LEVEL)
        return difference.p_value < _SLOPE_LEVEL and self._sign * difference.estimate < 0
