"""A metric as a search sees it: a value for each trial, and an order of the candidates."""

import math
from collections.abc import Mapping

import numpy as np

from mppilab.analysis.metrics import quantity_and_statistic
from mppilab.analysis.stats import distribution
from mppilab.study.description import CRASHES, Settings, Study, Tried
from mppilab.study.kinds.registry import clock_of
from mppilab.study.store.journal import TRIAL
from mppilab.study.store.reader import Rows
from mppilab.study.tuning.space import Values


class Objective:
    def __init__(self, study: Study, settings: Settings) -> None:
        self._quantity, self._statistic, self._level = quantity_and_statistic(study, settings.tuning.metric)
        self._sign = 1 if settings.tuning.direction == "min" else -1
        self._unit = clock_of(settings).step_seconds if self._quantity.in_seconds else 1

    def of_trials(self, results: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """A journal's rows, from one candidate's results."""
        rows, sample = np.zeros(count, TRIAL), self._quantity.of(Rows(np.arange(count), dict(results)))
        rows["done"], rows["value"] = True, np.nan
        rows["value"][sample.trials] = self._unit * sample.values
        if "outcome" in results:
            rows["crashed"] = np.isin(results["outcome"], CRASHES).reshape(count, -1).any(axis=1)
        return rows

    def _estimate(self, values: np.ndarray) -> float:
        if not len(values):
            return math.nan
        if self._statistic in ("median", "q") or self._quantity.kind == "time":
            return float(distribution.quantile(values, self._level))
        if self._statistic == "cvar":
            return float(distribution.tail_mean(values, self._level))
        return float(values.std(ddof=min(len(values) - 1, 1)) if self._statistic == "std" else values.mean())

    def summary(self, values: Values, rows: np.ndarray) -> Tried:
        finite = np.isfinite(rows["value"])
        estimate = self._estimate(rows["value"] if self._quantity.kind == "time" else rows["value"][finite])
        kept = estimate if math.isfinite(estimate) else None
        return Tried(values, len(rows), kept, int(np.sum(~finite)), int(rows["crashed"].sum()))

    def badness(self, tried: Tried) -> tuple[float, float]:
        """Among candidates with the same trials. One fast lap must not outrank a hundred finished ones."""
        if self._quantity.kind == "time":  # a trial that never arrives already counts, as the slowest
            return self._sign * (math.inf if tried.estimate is None else tried.estimate), tried.lacking
        return tried.lacking, math.inf if tried.estimate is None else self._sign * tried.estimate
