"""A short rule for a failure: found on the even trials, and measured on the odd ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from mppilab.analysis.explaining.inputs import Cases, Input
from mppilab.analysis.stats.boxes import Range, find_box, inside
from mppilab.analysis.stats.means import Interval, rate_interval
from mppilab.study.description import RATES
from mppilab.study.metrics.spec import MetricSpec

_OUTCOMES = {
    "goal_rate": ("miss the goal", "misses"),
    "collision_rate": ("collide", "collisions"),
    "timeout_rate": ("time out", "timeouts"),
    "diverged_rate": ("diverge", "divergences"),
    "failed_rate": ("fail", "failures"),
}


class Failure(NamedTuple):
    """The value of a rate, 0 or 1, that counts as the failure, and the words for it."""

    value: int
    verb: str
    plural: str


class Rule(NamedTuple):
    text: str
    ranges: dict[str, Range]  # the range of each draw that is a number
    draws: list[str]
    precision: Interval  # the share of the trials within it that fail
    recall: Interval  # the share of all failures that lie within it
    elsewhere: Interval  # the share of the other trials that fail
    p_value: float


def failure_of(metric: MetricSpec, rate: float) -> Failure:
    """Which value of a rate counts as the failure. For a result of the user's own, it is the rarer one."""
    if metric.name in _OUTCOMES and not metric.is_own:
        return Failure(int(RATES.get(metric.name) != 0), *_OUTCOMES[metric.name])
    value = int(rate <= 0.5)
    return Failure(value, f"have {metric.name} = {value}", "that do")


def _by_rate(draw: Input, searched: np.ndarray, events: np.ndarray) -> Input:
    """Renumbers a choice's words by their failure rates, so that a range can select among them."""
    if not draw.words:
        return draw
    hits, counts = (np.bincount(draw.values[each], minlength=len(draw.words)) for each in (searched & events, searched))
    order = np.argsort(hits / np.maximum(counts, 1))
    return Input(draw.name, np.argsort(order)[draw.values], [draw.words[i] for i in order])


def _condition(draw: Input, limits: Range) -> str:
    if draw.words:
        held = limits.holds(np.arange(len(draw.words)))
        return f"{draw.name} is {' or '.join(sorted(np.compress(held, draw.words)))}"
    if np.ptp(held := draw.values[limits.holds(draw.values)]) == 0:  # one option of a choice
        return f"{draw.name} = {held[0]:.7g}".replace("= -", "= −")
    low, high = (repr(end).removesuffix(".0").replace("-", "−", int(end < 0)) for end in limits)
    if limits.sides == 2:
        return f"{low} < {draw.name} < {high}"
    return f"{draw.name} > {low}" if math.isfinite(limits.low) else f"{draw.name} < {high}"


def find_rule(cases: Cases, failure: Failure, confidence: float) -> Rule | None:
    events, searched = cases.values == failure.value, cases.trials % 2 == 0
    draws = [_by_rate(each, searched, events) for each in cases.inputs]
    if not (box := dict(sorted(find_box([each.values[searched] for each in draws], events[searched]).items()))):
        return None
    held, events = inside(box, [each.values for each in draws])[~searched], events[~searched]
    hits, size, every, n = int((held & events).sum()), int(held.sum()), int(events.sum()), len(events)
    if not hits:
        return None
    return Rule(
        " and ".join(_condition(draws[i], limits) for i, limits in box.items()),
        {draws[i].name: limits for i, limits in box.items() if not draws[i].words},
        [draws[i].name for i in box],
        rate_interval(hits, size, confidence),
        rate_interval(hits, every, confidence),
        rate_interval(every - hits, n - size, confidence),
        float(hypergeom.sf(hits - 1, n, every, size)),  # Fisher's exact test
    )
