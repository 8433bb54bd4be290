"""Groups a store's failed trials by their tracebacks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.study.description import Point
from mppilab.study.store.reader import Store
from mppilab.study.text import counted, one_line

_MOST_SHOWN = 3
_KEPT = ("failed", "traceback", "trial_seed")


class Cause(NamedTuple):
    """The trials that failed at one place, and the first of them."""

    trials: int
    point: Point
    trial: int
    seed: int
    traceback: str


class Failures(NamedTuple):
    causes: list[Cause]  # the commonest first
    finished: int
    hopeless: list[Point]  # where every trial failed


def _place(traceback: str) -> tuple[str, ...]:
    """A key that is equal for tracebacks of one failure.

    It is their frames and their errors' types, or else their first words.

    The rest often holds a trial's own numbers.
    """
    frames = re.findall(r"(?m)^  File.*", traceback)
    return (*frames, *re.findall(r"(?m)^  .*\n(\w[\w.]*)", traceback)) if frames else (traceback[:40],)


def failures_in(store: Store, points: Sequence[Point]) -> Failures:
    causes: dict[tuple[str, ...], Cause] = {}
    finished, hopeless = 0, []
    for point in points if store.layout.variables.keys() >= set(_KEPT) else ():
        flags = store.read(point, ["failed"]).values["failed"]
        finished += len(flags)
        if len(flags) and flags.all():
            hopeless.append(point)
        for trials, values in store.rows(point, _KEPT) if flags.any() else ():
            for row in np.flatnonzero(values["failed"]):
                text = values["traceback"][row]
                first = causes.get(place := _place(text)) or Cause(
                    0, point, trials[row], values["trial_seed"][row], text
                )
                causes[place] = first._replace(trials=first.trials + 1)
    return Failures(sorted(causes.values(), key=lambda each: -each.trials), finished, hopeless)


def failure_texts(store: Store, failures: Failures) -> list[str]:
    """For each of the commonest causes: a sentence, and under it the first trial's traceback."""
    texts = []
    for count, point, trial, seed, traceback in failures.causes[:_MOST_SHOWN]:
        where = f" at {store.study.describe(point)}" if store.study.axes else ""
        lines = [f"{count:,} of {counted(failures.finished, 'trial')} failed like trial {trial} (seed {seed}){where}:"]
        texts.append("\n  ".join(map(one_line, lines + traceback.splitlines())))
    if others := sum(each.trials for each in failures.causes[_MOST_SHOWN:]):
        texts.append(f"{others:,} more failed in other ways. `mppilab export` has every traceback.")
    return texts
