"""Whether a point's first trials are enough for the precision that its study asks for."""

import numpy as np

from mppilab.analysis.stats.arguments import Bounds
from mppilab.analysis.stats.means import (
    TOO_SKEWED,
    Interval,
    bounded_mean_interval,
    mean_interval,
    rate_interval,
    unseen_shift,
)
from mppilab.study.description import RATES, TERMINAL_COST_RANGE, Precision
from mppilab.study.store import first_rule


def metric_interval(metric: str, values: np.ndarray, confidence: float) -> Interval:
    """The interval of a rate or a mean, from the values of its source variable."""
    if metric in RATES:
        return rate_interval(int(np.sum(values == RATES[metric])), len(values), confidence)
    if metric == "terminal_cost":
        return bounded_mean_interval(values, TERMINAL_COST_RANGE, confidence)
    return mean_interval(values, confidence)


def is_precise(precision: Precision, values: np.ndarray, bounds: Bounds | None = None) -> bool:
    """`bounds` are those of a mean's values, where they are known."""
    if precision.rule == 1:
        return first_rule.stops_at(precision, values)
    interval = metric_interval(precision.metric, values, precision.confidence)
    if bounds and unseen_shift(values, bounds, precision.confidence) > precision.half_width:
        return False
    # A mean goes on until it has varied, and has enough trials for its skew.
    return 0 < interval.half_width <= precision.half_width and TOO_SKEWED not in interval.note
