"""A metric as a search sees it: a value for each trial, and an order of the candidates."""

import math
from collections.abc import Mapping

import numpy as np

from mppilab.analysis.samples import Gauge
from mppilab.analysis.stats.choice import estimate_of
from mppilab.study.description import CRASHES, Settings, Study, Tried
from mppilab.study.store.journal import TRIAL
from mppilab.study.store.reader import Rows
from mppilab.study.tuning.space import Values


class Objective:
    def __init__(self, study: Study, settings: Settings) -> None:
        self._gauge = Gauge(study, settings)
        self._metric = self._gauge.catalogue.find(settings.tuning.metric)
        self._sign = 1 if settings.tuning.direction == "min" else -1

    def of_trials(self, results: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """A journal's rows, from one candidate's results."""
        rows = np.zeros(count, TRIAL)
        rows["done"], rows["value"] = True, self._gauge.of_each(self._metric, Rows(np.arange(count), dict(results)))
        if "outcome" in results:
            rows["crashed"] = np.isin(results["outcome"], CRASHES).reshape(count, -1).any(axis=1)
        if "traceback" in results:  # or failing would be a way to avoid collisions
            rows["value"][results["failed"] == 1] = np.nan
        return rows

    def summary(self, values: Values, rows: np.ndarray) -> Tried:
        finite, metric = np.isfinite(rows["value"]), self._metric
        counted = rows["value"] if metric.scale == "time" else rows["value"][finite]
        estimate = estimate_of(counted, metric.statistic, metric.level, metric.scale)
        kept = estimate if math.isfinite(estimate) else None
        return Tried(values, len(rows), kept, int(np.sum(~finite)), int(rows["crashed"].sum()))

    def badness(self, tried: Tried) -> tuple[float, float]:
        """Among candidates with the same trials. One fast lap must not outrank a hundred finished ones."""
        if self._metric.scale == "time":  # a trial that never arrives already counts, as the slowest
            return self._sign * (math.inf if tried.estimate is None else tried.estimate), tried.lacking
        return tried.lacking, math.inf if tried.estimate is None else self._sign * tried.estimate
