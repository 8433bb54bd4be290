"""The metrics that follow from stored variables alone, in any kind of trial."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mppilab.study.description import OUTCOMES, RATES, Variable
from mppilab.study.metrics.spec import SHARE, SIZE, MetricSpec, per_trial

_BETTER = {"goal_rate": "max", "timeout_rate": None}  # a long episode is slow in a race and a success on a tightrope


def _share(code: int, outcome: np.ndarray) -> np.ndarray:
    return per_trial(outcome == code)


def rates(outcome: Variable) -> Iterator[MetricSpec]:
    for name, code in RATES.items():
        yield MetricSpec(
            name,
            (outcome.name,),
            functools.partial(_share, code),
            scale="bounded" if outcome.dims else "rate",
            bounds=SHARE,
            better=_BETTER.get(name, "min"),
            of_episodes=True,
            counts_crashes=True,
            needs_goal=name == "goal_rate",
            counts_breakdowns=name in ("goal_rate", "diverged_rate"),
        )


def flag_rate(flag: str) -> MetricSpec:
    """The share of trials that broke down, as a variable of 0 and 1 records it."""
    rate = MetricSpec(f"{flag}_rate", (flag,), lambda flags: flags == 1, "1", "rate", SHARE, "min")
    return replace(rate, counts_crashes=True, counts_breakdowns=True)


def _time_to_goal(failure: float, outcome: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.where(outcome == OUTCOMES.index("goal"), steps, failure)


def times_to_goal() -> Iterator[MetricSpec]:
    for name, failure, scale in (("time_to_goal", np.inf, "time"), ("time_to_goal_if_reached", np.nan, "real")):
        value = functools.partial(_time_to_goal, failure)
        time = MetricSpec(name, ("outcome", "steps"), value, "step", scale, SIZE, "min")
        yield replace(time, of_episodes=True, counts_crashes=True, needs_goal=True, counts_breakdowns=True)
