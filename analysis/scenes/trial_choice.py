"""Which trial `worst`, `median`, `disagree` and an outcome's name stand for."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from mppilab.analysis.metrics import better_direction, default_metrics, find_metrics
from mppilab.analysis.samples import PointData
from mppilab.analysis.scenes.trials import episode_of
from mppilab.study.description import OUTCOMES, SEVERITIES, Point
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.registry import usual_of
from mppilab.study.metrics.spec import Sample
from mppilab.study.store.reader import Store
from mppilab.study.text import number

_WORDS = ("worst", "median", "disagree", *OUTCOMES, "failed")


def outcomes(store: Store, point: Point, episode: int | None) -> Sample:
    if not store.study.has_outcomes:
        raise InputError(
            f"a {store.study.protocol} trial has no outcome. Choose trials by number, or as `worst` or `median`."
        )
    trials, values = store.read(point, ["outcome"])
    return Sample(
        trials, values["outcome"] if values["outcome"].ndim == 1 else values["outcome"][:, episode_of(point, episode)]
    )


def _shared(samples: Sequence[Sample]) -> Sample:
    """The trials that all have, with values of (samples, trials)."""
    trials = functools.reduce(np.intersect1d, [each.trials for each in samples])
    if not len(trials):
        raise InputError("no trial is finished at all of those points. `mppilab status` shows what is.")
    return Sample(trials, np.array([each.values[np.isin(each.trials, trials)] for each in samples]))


def _badness(store: Store, points: Sequence[Point], name: str) -> Sample:
    metric, *others = find_metrics(store.study, [name])
    if others or not metric.spec.is_mean:
        raise InputError(f"{name} is not one number for each trial. Give --metric a rate or a mean.")
    trials, values = _shared([PointData(store, point).sample(metric.spec) for point in points])
    return Sample(trials, values * (-1.0 if better_direction(store.study, name) == "max" else 1.0))


def _in_order(store: Store, points: Sequence[Point], metric: str | None) -> tuple[np.ndarray, str]:
    """The trials from best to worst, and the words for what orders them."""
    study = store.study
    if metric is not None or len(usual_of(study).leading) == 1:
        name = metric or default_metrics(study)[0]
        trials, values = _badness(store, points, name)
        if not (measured := ~np.isnan(values).all(axis=0)).any():
            raise InputError(f"no trial has a value of {name}. Choose another --metric.")
        kept = measured | (metric is None)  # the usual metrics are undefined only where a trial diverged
        ranks = rankdata(np.nan_to_num(values[:, kept], nan=np.inf), axis=1).sum(axis=0)
        return trials[kept][np.argsort(ranks, kind="stable")], name.replace("_", " ")
    trials, ended = _shared([outcomes(store, point, None) for point in points])
    measured, errors = _badness(store, points, "tracking_error")
    trials, rows, others = np.intersect1d(trials, measured, return_indices=True)
    order = np.lexsort((errors[:, others].sum(axis=0), np.take(SEVERITIES, ended[:, rows]).sum(axis=0)))
    return trials[order], "outcome, then tracking error" if np.ptp(ended) else "tracking error"


def chosen_trial(
    store: Store, points: Sequence[Point], trial: int | str, episode: int | None = None, metric: str | None = None
) -> tuple[int, str]:
    """The number of the trial that `trial` stands for, and a few words on why, unless it was given by number."""
    word = str(trial).strip().lower()
    if metric is not None and word not in ("worst", "median"):
        raise InputError("--metric orders the trials for --trial worst or --trial median. Leave it out.")
    if (value := number(word)) is not None and float(value).is_integer():
        return int(value), ""
    if word not in _WORDS:
        raise InputError(f"--trial takes a number or a word, not {trial!r}. {suggestion(word, _WORDS)}")
    if word in ("worst", "median"):
        order, by = _in_order(store, points, metric)
        return int(order[-1 if word == "worst" else len(order) // 2]), f"the {word} of {len(order):,} by {by}"
    if word == "failed":
        trials, flags = _shared([PointData(store, point).failures for point in points])
        if not len(failed := trials[flags.any(axis=0)]):
            raise InputError("no trial there failed. Try --trial worst.")
        return int(failed[0]), f"the first of {len(failed):,} in {len(trials):,} that failed"
    trials, ended = _shared([outcomes(store, point, episode) for point in points])
    if word != "disagree":
        matches = (ended == OUTCOMES.index(word)).sum(axis=0)
        if not matches.any():
            met = " or ".join(OUTCOMES[code] for code in np.unique(ended) if code >= 0)
            raise InputError(f"no trial there ends in {word}. Choose {met}, or other points.")
        count = int((matches == matches.max()).sum())
        places = "" if len(points) == 1 else f" at {matches.max()} of the {len(points)} points"
        return int(trials[np.argmax(matches)]), f"the first of {count:,} in {len(trials):,} with that outcome{places}"
    if len(points) < 2:
        raise InputError("--trial disagree needs two points or more. Give --where several labels, as in AXIS=A,B.")
    arrivals = (ended == OUTCOMES.index("goal")).astype(int)
    if not (differs := np.ptp(arrivals, axis=0) > 0).any():
        raise InputError("in every trial, either all of those points arrive or none does. Try --trial worst.")
    # One that goes the usual way: those that arrive are the points that mostly do.
    usual = differs & (np.diff(arrivals[np.argsort(arrivals.sum(axis=1), kind="stable")], axis=0) >= 0).all(axis=0)
    why = f"one of {differs.sum():,} in {len(trials):,} where one point arrives and another does not"
    return int(trials[np.argmax(usual if usual.any() else differs)]), why
