"""Decides when a point has reached its precision.

Each point is looked at after fixed counts of trials, and stops at the first look whose interval is narrow enough. Only
a point's own first n trials decide, never the timing.
"""

from dataclasses import dataclass

import numpy as np

from mppilab.analysis.stats.means import TOO_SKEWED, Interval, unseen_shift
from mppilab.analysis.stats.method_choice import methods_for
from mppilab.study.description import Precision
from mppilab.study.metrics.spec import Bounds, MetricSpec
from mppilab.study.store.formats import version_1_stopping
from mppilab.study.store.stops import FIRST_LOOK_AT_A_MEAN, looks_of


@dataclass(frozen=True)
class StoppingRule:
    """The rule for one point. Its methods take a value for each trial, with NaN for one that the metric leaves out."""

    precision: Precision
    metric: MetricSpec
    rare_bounds: Bounds | None = None

    def interval(self, values: np.ndarray) -> Interval:
        metric = self.metric
        interval, _ = methods_for(metric.statistic, metric.level, metric.scale, metric.bounds)
        return interval(values[~np.isnan(values)] if metric.given else values, confidence=self.precision.confidence)

    def is_precise(self, values: np.ndarray) -> bool:
        precision, metric = self.precision, self.metric
        if precision.rule == 1:
            return version_1_stopping.stops_at(precision, values)
        interval = self.interval(values)
        if self.rare_bounds and unseen_shift(values, self.rare_bounds, precision.confidence) > precision.half_width:
            return False
        if metric.given and interval.n < FIRST_LOOK_AT_A_MEAN:  # the first look is meant for this many values
            return False
        # A mean goes on until it has varied, and has enough trials for its skew. Ties may rightly close a quantile's.
        may_close = metric.statistic in ("median", "q") or metric.scale == "time"
        is_doubtful = TOO_SKEWED in interval.note or (not metric.is_mean and "too few" in interval.note)
        return (
            interval.half_width <= precision.half_width and (may_close or interval.half_width > 0) and not is_doubtful
        )

    def trials_wanted(self, cap: int, first_values: np.ndarray) -> tuple[int, bool]:
        """How many trials the point needs for now, given its first ones, and whether that count is final."""
        for look in looks_of(self.precision, self.metric, cap):
            if look > len(first_values):
                return look, look == cap
            if self.is_precise(first_values[:look]):
                return look, True
        return cap, True
