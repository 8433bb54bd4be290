"""A study's metrics by name, with the suffixes that each can take."""

import re
from collections.abc import Iterable
from dataclasses import replace

from mppilab.study.description import OUTCOMES
from mppilab.study.errors import InputError, suggestion
from mppilab.study.metrics.spec import MetricSpec

_SUFFIX = re.compile(
    r"(?P<rest>.+)_(?:(?P<statistic>std|median|(?:q|cvar)\d{1,2}(?:\.\d+)?)|if_(?P<given>[a-z]+)|(?P<seconds>seconds))"
)


def _statistic_of(name: str, suffix: str) -> tuple[str, float]:
    """Splits a suffix such as q90 into its statistic (std, median, q or cvar) and its level, from 0 to 1."""
    statistic = suffix.rstrip("0123456789.")
    percent = suffix.removeprefix(statistic) or "50"
    if float(percent) == 0:
        raise InputError(f"{name} needs a level above 0, in percent, as in {statistic}10.")
    if percent.startswith("0."):
        meant, literal = (
            name.replace(suffix, f"{statistic}{each}") for each in (f"{100 * float(percent):g}", f"0{percent}")
        )
        raise InputError(f"the level in {name} is in percent. Did you mean {meant}? For {percent}%, write {literal}.")
    return statistic, float(percent) / 100


def _with_statistic(metric: MetricSpec, name: str, suffix: str) -> MetricSpec:
    statistic, level = _statistic_of(name, suffix)
    if metric.scale == "time" and statistic in ("std", "cvar"):
        raise InputError(f"{name} is undefined, since some trials may never get there. Use a median or a quantile.")
    metric = replace(metric, statistic=statistic, level=level)
    return replace(metric, better="min") if statistic == "std" else metric


def _given(metric: MetricSpec, name: str, outcome: str) -> MetricSpec:
    if outcome not in OUTCOMES:
        raise InputError(f"in {name}, there is no outcome {outcome!r}. {suggestion(outcome, OUTCOMES)}")
    if not metric.of_episodes:
        raise InputError(f"{name} is undefined: _if_{outcome} needs a metric that has a value for each episode.")
    metric = replace(metric, given=outcome, follows_outcome=False, counts_crashes=True)
    return (
        replace(metric, needs_goal=True, better=metric.better_at_goal or metric.better) if outcome == "goal" else metric
    )


class Catalogue:
    """Finds a study's metrics by name. A user's own metric hides a bundled one of the same name."""

    def __init__(self, metrics: Iterable[MetricSpec]) -> None:
        self.bases: dict[str, MetricSpec] = {}
        for metric in metrics:
            if metric.is_own or metric.name not in self.bases:
                self.bases[metric.name] = metric
        self._found = dict(self.bases)

    @property
    def own_names(self) -> list[str]:
        return [name for name, metric in self.bases.items() if metric.is_own]

    def _parts(self, name: str) -> tuple[str, dict[str, str]]:
        """The base of a name, and its suffixes, which may come in any order."""
        suffixes: dict[str, str] = {}
        while (
            name not in self.bases and (match := _SUFFIX.fullmatch(name)) and match.lastgroup not in (None, *suffixes)
        ):
            name, suffixes[str(match.lastgroup)] = match["rest"], match[str(match.lastgroup)]
        if name == "seconds" and name not in self.bases and "steps" in self.bases:
            return "steps", suffixes | {"seconds": name}
        return name, suffixes

    def has_base_of(self, name: str) -> bool:
        return self._parts(name)[0] in self.bases

    def base_of(self, name: str) -> MetricSpec:
        """The metric that is left when the name loses its suffixes. The name must pass `has_base_of`."""
        return self.bases[self._parts(name)[0]]

    def find(self, name: str, owner: str = "this study") -> MetricSpec:
        """The metric of that name, or an InputError. A name is a base, which gives its mean, and any suffixes.

        _std, _median, _q90 (a quantile) and _cvar90 (a tail mean) choose another statistic. _if_goal and the like keep
        the trials with that outcome, and _seconds converts steps.
        """
        if name in self._found:
            return self._found[name]
        base, suffixes = self._parts(name)
        if (metric := self.bases.get(base)) is None or (metric.statistic != "mean" and suffixes.keys() - {"seconds"}):
            raise InputError(f"{owner} has no metric {name!r}. {suggestion(name, self.bases)}")
        if "seconds" in suffixes:
            if metric.units != "step":
                raise InputError(f"{name} is undefined, since {base} is not counted in steps.")
            metric = replace(metric, in_seconds=True, units="s")
        if "given" in suffixes:
            metric = _given(metric, name, suffixes["given"])
        if "statistic" in suffixes:
            metric = _with_statistic(metric, name, suffixes["statistic"])
        return self._found.setdefault(name, replace(metric, name=name))

    def of_trials(self, name: str, owner: str = "this study") -> MetricSpec:
        """As `find`, but refuses a metric that has no number for each trial. Tuning and stopping need one."""
        if (metric := self.find(name, owner)).statistic == "crossing":
            raise InputError(f"{name} comes from the mean of whole curves. Use final_error, or trial_crossover.")
        return metric
