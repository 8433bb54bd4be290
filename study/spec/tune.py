"""The `tune` section of one point, checked against that point's own keys and metrics."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mppilab.study import limits
from mppilab.study.description import Settings
from mppilab.study.errors import InputError, suggestion
from mppilab.study.keys.assigning import assigned
from mppilab.study.keys.problems import Findings, Invalid, Key, Problem, dotted
from mppilab.study.keys.validation import validated
from mppilab.study.kinds.base import Candidate, SpecReader
from mppilab.study.kinds.registry import catalogue, kind_of
from mppilab.study.labels import spelled
from mppilab.study.spec import schema
from mppilab.study.spec.sweep import SCALES
from mppilab.study.store.spec_changes import differences
from mppilab.study.tuning.space import Range, every_combination

_FORMS = "a range is {log: [low, high]}, {linear: [low, high]} or a list of values."
_MOST_WHOLE = 8  # values of a range of whole numbers, since each compiles a program


def _direction(name: str, told: str | None, point: Candidate, over: Mapping[str, Any]) -> str:
    """Whether to search for the "min" or the "max".

    Raises InputError unless the metric can judge this point's candidates.
    """
    assert point.settings is not None
    variables = kind_of(point.settings).variables([point.settings], point.own_metrics)
    metric = catalogue(point.settings.protocol, variables).of_trials(name, point.subject)
    if metric.needs_goal and not point.has_goal:
        raise InputError(f"{point.subject} has no goal, so {name} cannot differ. Choose another.")
    if moved := [key for key in metric.yardstick if key in over]:
        raise InputError(f"{name} is measured against {moved[0]}, so tuning that would cheat. Leave it out.")
    if (direction := told or metric.better) is None:
        raise InputError(f"is a lower or a higher {name} better? Add `direction: min` or `direction: max`.")
    return direction


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


@dataclass
class _Point:
    """Tries values on one point. A search only puts them into its settings, so they must change nothing else."""

    reader: SpecReader
    written: dict[str, Any]
    settings: Settings

    def _with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        written = self.written
        for key, value in values.items():
            written = assigned(written, tuple(key.split(".")), value)
        return written

    def understood(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values as the settings would hold them.

        Raises InputError if one is wrong, or changes another setting too.
        """
        made = self.reader.resolve(self._with(values))
        shown = spelled(*values.values()) if len(values) == 1 else spelled(dict(values))
        if made.settings is None:
            key, message = made.problems[0]
            where = "" if dotted(key) in values and len(values) == 1 else f"at {shown}, {dotted(key)}: "
            raise InputError(where + message)
        found = {key: made.settings.at(key) for key in values}
        held = self.reader.held_while_tuning(self.settings, made.settings)
        self.settings = self.settings.with_values(held)
        if changes := differences(self.settings.with_values(found), made.settings.with_values(held)):
            other = changes[0].partition(": ")[0]
            fix = "Sweep it instead" if other.startswith(("files", "system")) else f"Set {other}, or sweep this key"
            raise InputError(f"cannot be tuned, since {shown} changes {other} too. {fix}.")
        return found

    def _takes(self, key: str, value: float) -> bool:
        section = key.partition(".")[0]
        return self.reader.takes(section, self._with({key: value})[section])

    def _listed(self, key: str, values: list[Any]) -> dict[str, list[Any]]:
        distinct = {spelled(each): each for each in (self.understood({key: value})[key] for value in values)}
        if len(distinct) < 2:
            raise InputError(f"needs at least two values to choose from. To fix it, write {key} outside `tune`.")
        found = list(distinct.values())
        return {"choices": sorted(found) if all(map(_is_number, found)) else found}

    def range(self, key: str, written: Any) -> dict[str, list[Any]]:
        if isinstance(written, list):
            return self._listed(key, written)
        if not isinstance(written, dict) or len(written) != 1 or (kind := next(iter(written))) not in SCALES:
            raise InputError(_FORMS)
        if not isinstance(ends := written[kind], list) or len(ends) != 2:
            raise InputError(f"{kind} takes its two ends, as in {{{kind}: [0.1, 10]}}.")
        if kind == "log" and all(map(_is_number, ends)) and min(ends) <= 0:
            raise InputError("log takes the lowest and highest values, both positive, not their exponents.")
        low, high = (self.understood({key: end})[key] for end in ends)
        if not (_is_number(low) and _is_number(high)):
            raise InputError("does not take a single number here. List the values to try.")
        if not low < high or (kind == "log" and low <= 0):
            raise InputError(f"must be [low, high] with low below high, not {spelled([low, high])}.")
        if type(low) is int and not self._takes(key, low + 0.5):
            spaced = (np.geomspace if kind == "log" else np.linspace)(low, high, _MOST_WHOLE)
            return self._listed(key, np.round(spaced).astype(int).tolist())
        return {kind: [float(low), float(high)]}

    def last_possible(self, key: str, values: list[Any]) -> Iterator[str]:
        """Yields "low" or "high" for each end of the range beyond which the key can take no value."""
        if all(map(_is_number, values)):
            for end, value, sign in (("low", values[0], -1), ("high", values[-1], 1)):
                beyond = value + sign * (1 if type(value) is int else 1e-9 * abs(value))
                if value == 0 or not self._takes(key, beyond):
                    yield end

    def check_together(self, over: Mapping[str, Mapping[str, list[Any]]]) -> None:
        """Checks every combination of the values that are compiled in.

        Each may be right alone and wrong with another, as `knots` and `horizon` can be.
        """
        ranges = (Range(key, kind, tuple(values)) for key, each in over.items() for kind, values in each.items())
        shaping = [each for each in ranges if each.is_compiled_in]
        if (count := math.prod(len(each.values) for each in shaping)) > limits.TUNING_PROGRAMS:
            raise InputError(
                f"would compile {count:,} programs for each point, one for each combination of "
                f"{', '.join(each.key for each in shaping)}. The limit is {limits.TUNING_PROGRAMS}: list fewer values."
            )
        for values in every_combination(shaping) if len(shaping) > 1 else ():
            self.understood(values)


@dataclass
class TuneReader:
    reader: SpecReader
    _known: dict[str, set[str]] = field(default_factory=dict)  # for each tuned key, all those of its section
    _used: set[str] = field(default_factory=set)

    def add_to(self, candidate: Candidate, written: dict[str, Any]) -> None:
        """Gives a sound point its `tune` section, or its problems."""
        if candidate.settings is not None and written.get("tune") is not None:
            try:
                candidate.settings = self._settings(candidate, written)
            except Invalid as invalid:
                candidate.problems += invalid.problems

    def _applies(self, key: str, candidate: Candidate, over: Mapping[str, Any]) -> bool:
        assert candidate.settings is not None
        self.reader.check_tunable(key)
        section, name, *inner = key.split(".")
        self._known.setdefault(key, set()).update(known := candidate.known[section])
        if name not in known:
            return False
        holder = candidate.settings.at(f"{section}.{name}")
        for part in inner:
            if not isinstance(holder, Mapping):
                raise InputError(_FORMS)
            if part not in holder:
                raise InputError(f"unknown key. {suggestion(part, holder)}")
            holder = holder[part]
        return self.reader.is_tuned_here(key, candidate.settings, over)

    def _settings(self, candidate: Candidate, written: dict[str, Any]) -> Settings:
        assert candidate.settings is not None
        tune, point = (
            validated(schema.Tune, written["tune"], ("tune",)),
            _Point(self.reader, written, candidate.settings),
        )
        given = {key: each for key, each in tune["over"].items() if each is not None}
        over, found = {}, Findings()
        if not tune["over"]:
            found.problems.append(
                Problem(("tune", "over"), "needs a key, as in `controller.temperature: {log: [0.1, 10]}`.")
            )
        for key in sorted(given):
            with found.collecting(("tune", "over", key)):
                if not self._applies(key, candidate, given):
                    continue
                over[key] = point.range(key, given[key])
            self._used.add(key)  # a refused key counts as used too
        with found.collecting(("tune", "over")):
            point.check_together(over)
        with found.collecting(("tune", "metric")):
            if over or found.problems:
                tune["metric"] = tune["metric"].strip()
                tune["direction"] = _direction(tune["metric"], tune["direction"], candidate, over)
        if found.problems:
            raise Invalid(*found.problems)
        ends = {key: list(point.last_possible(key, *each.values())) for key, each in over.items()}
        tune |= {"over": over, "last_possible": {key: each for key, each in ends.items() if each}}
        return point.settings.with_values({"tune": tune}) if over else candidate.settings

    def unused(self) -> Iterator[tuple[Problem, bool]]:
        """The keys that every point passed over, and whether each is a mistake or only has no effect."""
        for key in sorted(self._known.keys() - self._used):
            section, name, *_ = key.split(".")
            place: Key = ("tune", "over", key)
            if name in self._known[key] or name in self.reader.keys_of_others(section):
                yield Problem(place, "has no effect at any point of this study, and is not tuned."), False
            else:
                yield Problem(place, f"unknown key. {suggestion(name, sorted(self._known[key]))}"), True
