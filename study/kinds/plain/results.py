"""Results from outside mppilab as a store's variables, and those as metrics.

A truth value is held as a float32 and any other number as a float64, each NaN where a trial gave none. So a name that
is true in one trial and 0.5 in another widens from a rate to a mean, and one that is ever a vector to a curve.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import OUTCOMES, Variable
from mppilab.study.errors import suggestion
from mppilab.study.metrics.outcomes import flag_rate, rates
from mppilab.study.metrics.spec import SHARE, MetricSpec
from mppilab.study.variables import COMMON_NAMES, scalar

RATE, NUMBER = "float32", "float64"
NO_OUTCOME = -1

OUTCOME = scalar("outcome", "1", "how the trial ended", "int8")
FAILED = scalar("failed", "1", "1 if the trial gave no result", "int8")
TRACEBACK = scalar("traceback", "1", "why the trial failed", "string")
TRIAL_SEED = scalar("trial_seed", "1", "the seed that the function was given", "int64")
TRIAL_NAME = scalar("trial_name", "1", "the trial as its file names it", "string")
FIXED = {each.name: each for each in (OUTCOME, FAILED, TRACEBACK, TRIAL_SEED, TRIAL_NAME)}

RESERVED_NAMES = COMMON_NAMES | {*FIXED, "failed_rate", "all"}


class Result(NamedTuple):
    """What one trial gave."""

    values: dict[str, Any]  # a bool, a float, an array of floats, and under `outcome` its code
    unstored: tuple[str, ...] = ()  # the keys of anything else
    traceback: str = ""  # where it failed


def stored_name(key: object, taken: Collection[str]) -> str:
    """A name that can be a folder, a column and a metric, and that no axis has."""
    name = re.sub(r"\W+", "_", str(key)).strip("_")[:80] or "value"
    return f"{name}_result" if name in taken or name in RESERVED_NAMES else name


def outcome_code(word: object) -> int:
    name = str(getattr(word, "name", word)).strip().lower()  # an Enum's member has a name
    if name not in OUTCOMES:
        raise ValueError(f"there is no outcome {word!r}. {suggestion(word, OUTCOMES)}")
    return OUTCOMES.index(name)


def _column(values: list[Any]) -> np.ndarray:
    """One result of all the trials as an array: rates, numbers or curves.

    None, for a trial without a value, becomes NaN.
    """
    if longest := max((len(each) for each in values if isinstance(each, np.ndarray)), default=0):
        curves = np.full((len(values), longest), np.nan)
        for row, each in zip(curves, values, strict=True):
            row[: np.size(each)] = np.nan if each is None else each
        return curves
    is_rate = all(each is None or isinstance(each, bool) or np.isnan(each) for each in values)
    return np.array(values, RATE if is_rate else NUMBER)


def as_arrays(results: Sequence[Result]) -> dict[str, np.ndarray]:
    """The results as an array for each name, with a row for each trial."""
    names = dict.fromkeys(name for each in results for name in each.values if name != OUTCOME.name)
    return {name: _column([each.values.get(name) for each in results]) for name in names} | {
        OUTCOME.name: np.array([each.values.get(OUTCOME.name, NO_OUTCOME) for each in results], OUTCOME.dtype),
        FAILED.name: np.array([bool(each.traceback) for each in results], FAILED.dtype),
    }


def variables_in(arrays: Mapping[str, np.ndarray]) -> Iterator[Variable]:
    for name, array in arrays.items():
        if name == OUTCOME.name and (array != NO_OUTCOME).any():
            yield OUTCOME
        elif name not in RESERVED_NAMES and not name.startswith("_"):
            variable = scalar(name, "1", name, array.dtype.name)
            yield replace(variable, dims=(f"{name}.index",), size=array.shape[1]) if array.ndim > 1 else variable


def _outcome_rate(metric: MetricSpec) -> MetricSpec:
    """Adapts an outcome's rate to plain results.

    A failed trial counts among all trials, as a diverged one does. One that only names no outcome is left out.
    """

    def value(outcome: np.ndarray, failed: np.ndarray) -> np.ndarray:
        return np.where((outcome == NO_OUTCOME) & (failed == 0), np.nan, metric.value(outcome))

    return replace(metric, variables=(OUTCOME.name, FAILED.name), value=value)


def metrics_of(variables: Sequence[Variable]) -> Iterator[MetricSpec]:
    has_outcomes = OUTCOME in variables
    yield from map(_outcome_rate, rates(OUTCOME)) if has_outcomes else ()
    for each in variables:
        if each.name not in FIXED and not each.dims:
            own = MetricSpec(each.name, (each.name,), units=each.units, is_own=True, of_episodes=has_outcomes)
            if each.dtype == RATE:
                yield replace(own, scale="rate", bounds=SHARE)
            else:
                yield replace(own, follows_outcome=has_outcomes, grows=has_outcomes)
    yield flag_rate(FAILED.name)
