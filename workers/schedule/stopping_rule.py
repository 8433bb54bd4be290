"""Running to a precision: each point is looked at after fixed counts of trials, and stops at the first
look whose interval is narrow enough. Only a point's own first n trials decide, never the timing."""

import numpy as np

from mppilab.analysis.stats.means import TOO_SKEWED, Interval, bounded_mean_interval, mean_interval, rate_interval
from mppilab.study.description import RATES, TERMINAL_COST_RANGE, Precision
from mppilab.study.store import first_rule
from mppilab.study.store.stops import looks


def metric_interval(metric: str, values: np.ndarray, confidence: float) -> Interval:
    """The interval of a rate or a mean, from the values of its source variable."""
    if metric in RATES:
        return rate_interval(int(np.sum(values == RATES[metric])), len(values), confidence)
    if metric == "terminal_cost":
        return bounded_mean_interval(values, TERMINAL_COST_RANGE, confidence)
    return mean_interval(values, confidence)


def is_precise(precision: Precision, values: np.ndarray) -> bool:
    if precision.rule == 1:
        return first_rule.stops_at(precision, values)
    interval = metric_interval(precision.metric, values, precision.confidence)
    # A mean goes on until it has varied, and has enough trials for its skew.
    return 0 < interval.half_width <= precision.half_width and TOO_SKEWED not in interval.note


def trials_wanted(precision: Precision, cap: int, first_values: np.ndarray) -> tuple[int, bool]:
    """How many trials the point needs for now, given its first ones, and whether that count is final."""
    for look in looks(cap):
        if look > len(first_values):
            return look, look == cap
        if is_precise(precision, first_values[:look]):
            return look, True
    return cap, True
