"""Which values to try: an even spread at first, and then those that Optuna's TPE finds promising."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from scipy.stats import qmc

from mppilab.study.labels import spelled
from mppilab.study.tuning.space import Range, Values, every_combination

_ATTEMPTS = 4  # for each candidate, since lists and rounding can give one twice


def _first_new(proposed: Iterable[Values], known: Iterable[Values], count: int) -> list[Values]:
    seen = {spelled(dict(each)) for each in known}
    new: list[Values] = []
    for values in proposed:
        if (name := spelled(dict(values))) not in seen:
            seen.add(name)
            new.append(values)
        if len(new) == count:
            break
    return new


def combinations(ranges: Sequence[Range]) -> float:
    return math.prod(len(each.values) if each.is_listed else math.inf for each in ranges)


def every_one(ranges: Sequence[Range], first: Values) -> list[Values]:
    return [first, *_first_new(every_combination(ranges), [first], int(combinations(ranges)))]


def spread(ranges: Sequence[Range], first: Values, count: int, seed: Sequence[int]) -> list[Values]:
    places = qmc.Sobol(len(ranges), rng=np.random.default_rng(seed)).random_base2((_ATTEMPTS * count).bit_length())
    others = ({each.key: each.at(place) for each, place in zip(ranges, row, strict=True)} for row in places.tolist())
    return [first, *_first_new(others, [first], count - 1)]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)


def _distribution(of: Range) -> BaseDistribution:
    """Optuna's distribution for a range.

    It is over places from 0 to 1, so that Optuna sees neither units nor the spec's types.
    """
    return FloatDistribution(0, 1) if of.is_ordered else CategoricalDistribution(list(map(of.place, of.values)))


def promising(ranges: Sequence[Range], best_first: Sequence[Values], count: int, seed: Sequence[int]) -> list[Values]:
    """Proposes `count` new candidates by TPE, which needs only the order of what was tried.

    It is built anew each time, so that a resumed search goes the same way.
    """
    distributions = {each.key: _distribution(each) for each in ranges}
    with _quietly():
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=1,
            multivariate=True,
            constant_liar=True,
            seed=int(np.random.SeedSequence(seed).generate_state(1)[0]),
        )
        study = optuna.create_study(sampler=sampler, study_name="tuning")
        for rank, values in enumerate(best_first):
            places = {each.key: each.place(values[each.key]) for each in ranges}
            study.add_trial(optuna.trial.create_trial(params=places, distributions=distributions, value=rank))
        asked = (study.ask(distributions).params for _ in range(_ATTEMPTS * count))
        return _first_new(
            ({each.key: each.at(places[each.key]) for each in ranges} for places in asked), best_first, count
        )
