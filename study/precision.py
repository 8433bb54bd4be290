"""Running to a precision: each point is looked at after fixed counts of trials, and stops at the first
look whose interval is narrow enough. Only a point's own first n trials decide, never the timing."""

from collections.abc import Iterable, Iterator

import numpy as np

from mppilab.study.description import OUTCOMES, Precision, Variable
from mppilab.study.intervals import (
    TERMINAL_COST_RANGE,
    TOO_SKEWED,
    Interval,
    bounded_mean_interval,
    mean_interval,
    rate_interval,
)

RATES = {f"{outcome}_rate": code for code, outcome in enumerate(OUTCOMES)}

# Stopping on a small sample that happens to look calm is what costs a sequential interval its coverage.
_FIRST_LOOK = 128


def looks(cap: int) -> Iterator[int]:
    """128, then a quarter more each time, and last the cap."""
    count = _FIRST_LOOK
    while count < cap:
        yield count
        count += count // 4
    yield cap


def precision_metrics(variables: Iterable[Variable]) -> list[str]:
    scalars = [each.name for each in variables if not each.dims]
    rates = list(RATES) if "outcome" in scalars else []
    return rates + [name for name in scalars if name not in ("outcome", "diverged")]


def source_variable(metric: str) -> str:
    return "outcome" if metric in RATES else metric


def metric_interval(metric: str, values: np.ndarray, confidence: float) -> Interval:
    """The interval of a rate or a mean, from the values of its source variable."""
    if metric in RATES:
        return rate_interval(int(np.sum(values == RATES[metric])), len(values), confidence)
    if metric == "terminal_cost":
        return bounded_mean_interval(values, TERMINAL_COST_RANGE, confidence)
    return mean_interval(values, confidence)


def is_precise(precision: Precision, values: np.ndarray) -> bool:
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
