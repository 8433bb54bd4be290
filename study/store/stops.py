"""How many trials each point of a store wants, which under a stopping rule is fewer than its cap."""

from collections.abc import Iterator, Sequence

import numpy as np

from mppilab.study.description import Point, Precision, Study
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.ranges import Ranges
from mppilab.study.store.formats.version_1_stopping import stops_at
from mppilab.study.store.reader import Rows, Store

# Stopping on a small sample that happens to look calm is what costs a sequential interval its coverage.
_FIRST_LOOK = 128
# A rate's interval allows for what it has not met. A mean's cannot, and 600 trials meet 1 event in 200 at 95%.
FIRST_LOOK_AT_A_MEAN = 600
# A question's intervals hold at any count, and fewer trials than this could hardly settle one.
FIRST_LOOK_AT_A_QUESTION = 16


def looks(cap: int, count: int = _FIRST_LOOK) -> Iterator[int]:
    """Yields the counts of trials at which a stopping rule looks.

    They are `count`, then a quarter more each time, and last the cap.
    """
    while count < cap:
        yield count
        count += count // 4
    yield cap


def looks_of(precision: Precision, metric: MetricSpec, cap: int) -> Iterator[int]:
    is_open = precision.rule > 1 and not (metric.is_bounded and metric.is_mean)
    return looks(cap, FIRST_LOOK_AT_A_MEAN if is_open else _FIRST_LOOK)


def next_look(count: int, cap: int) -> int:
    """The first count above this one at which a question is judged, or else the cap."""
    return next((look for look in looks(cap, FIRST_LOOK_AT_A_QUESTION) if look > count), cap)


def most_looks(study: Study) -> int:
    """The number of times that a question could have judged one point. Without a question it is 1."""
    return len(list(looks(study.trials, FIRST_LOOK_AT_A_QUESTION))) if study.question else 1


def unbroken(done: Ranges) -> int:
    """How many of the trials 0, 1, 2 … are done before the first that is not."""
    return done[0][1] if done and done[0][0] == 0 else 0


def first_rows(store: Store, point: Point, names: Sequence[str]) -> Rows:
    """The point's trials 0, 1, 2 … up to the first that is missing."""
    trials, values = store.read(point, names)
    count = np.sum(trials == np.arange(len(trials)))
    return Rows(trials[:count], {name: each[:count] for name, each in values.items()})


def wanted(store: Store, number: int, done: Ranges) -> int:
    """How many trials the point needs for now. The writer records where a rule has stopped it."""
    point = store.study.points[number]
    if store.study.question:
        return store.manifest.stops.get(number, next_look(unbroken(done), point.trials))
    if (precision := point.precision) is None:
        return point.trials
    metric = catalogue_of(store.study).find(precision.metric)
    if precision.rule > 1:
        later = (look for look in looks_of(precision, metric, point.trials) if look > unbroken(done))
        return store.manifest.stops.get(number, next(later, point.trials))
    values = metric.of(*first_rows(store, point, metric.stored)).values
    ends = (look for look in looks(point.trials) if look > len(values) or stops_at(precision, values[:look]))
    return next(ends, point.trials)
