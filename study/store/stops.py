"""How many trials each point of a store wants, which under a stopping rule is fewer than its cap."""

from collections.abc import Iterator

import numpy as np

from mppilab.study.description import RATES, Point, Precision
from mppilab.study.ranges import Ranges
from mppilab.study.store.reader import Store
from mppilab.study.variables import source_variable

# Stopping on a small sample that happens to look calm is what costs a sequential interval its coverage.
_FIRST_LOOK = 128
# A rate's interval allows for what it has not met. A mean's cannot, and 600 trials meet 1 event in 200 at 95%.
_FIRST_LOOK_AT_A_MEAN = 600


def looks(cap: int, count: int = _FIRST_LOOK) -> Iterator[int]:
    """The count, then a quarter more each time, and last the cap."""
    while count < cap:
        yield count
        count += count // 4
    yield cap


def is_open_mean(precision: Precision) -> bool:
    """Whether its interval rests on the values seen alone, and not on their range."""
    return precision.metric not in (*RATES, "terminal_cost")


def looks_of(precision: Precision, cap: int) -> Iterator[int]:
    return looks(cap, _FIRST_LOOK_AT_A_MEAN if precision.rule > 1 and is_open_mean(precision) else _FIRST_LOOK)


def first_values(store: Store, point: Point, name: str) -> np.ndarray:
    """The variable for trials 0, 1, 2 … as far as none is missing."""
    trials, values = store.read(point, [name])
    return values[name][: np.sum(trials == np.arange(len(trials)))]


def wanted(store: Store, number: int, done: Ranges) -> int:
    """How many trials the point needs for now. The writer records where a rule has stopped it."""
    point, precision = store.study.points[number], store.study.precision
    if precision is None:
        return point.trials
    if precision.rule > 1:
        unbroken = done[0][1] if done and done[0][0] == 0 else 0
        next_look = next((look for look in looks_of(precision, point.trials) if look > unbroken), point.trials)
        return store.manifest.stops.get(number, next_look)
    from mppilab.study.store.first_rule import stops_at  # scipy is slow to import

    values = first_values(store, point, source_variable(precision.metric))
    ends = (look for look in looks(point.trials) if look > len(values) or stops_at(precision, values[:look]))
    return next(ends, point.trials)
