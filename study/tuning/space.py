"""The values that a search may give each key, and their places between 0 and 1."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mppilab.study.description import Settings

Values = Mapping[str, Any]  # by dotted key

_STEPS = 300  # rounding leaves a range at least this many values
_EDGE = 0.1  # the share of a range that counts as its end
_INWARDS = 0.2  # how far in a probe moves from an end, as a share of the range


@dataclass(frozen=True)
class Range:
    key: str
    kind: str  # log, linear or choices
    values: tuple[Any, ...]  # the two ends, or the choices: in rising order if they are numbers
    last_possible: tuple[str, ...] = ()  # "low" and "high", where the key takes nothing beyond that end

    @property
    def is_listed(self) -> bool:
        return self.kind == "choices"

    @property
    def is_ordered(self) -> bool:
        return all(type(each) in (int, float) for each in self.values)

    @property
    def is_compiled_in(self) -> bool:
        """Whether its values may need a program each. Floats, and lists of as many floats, are fed to one."""
        forms = {tuple(map(type, each)) if isinstance(each, list) else (type(each),) for each in self.values}
        return len(forms) > 1 or set(*forms) != {float}

    def holds(self, value: Any) -> bool:
        if self.is_listed:
            return value in self.values
        return type(value) in (int, float) and self.values[0] <= value <= self.values[1]

    def at(self, place: float) -> Any:
        """The value at a place from 0 to 1 along the range. A number is rounded, so that a table shows all of it."""
        if self.is_listed:
            return self.values[min(int(place * len(self.values)), len(self.values) - 1)]
        low, high = self.values
        span = math.log(high) - math.log(low) if self.kind == "log" else high - low
        value = math.exp(math.log(low) + place * span) if self.kind == "log" else low + place * span
        step = span / _STEPS * (value if self.kind == "log" else 1)
        return float(min(max(round(value, -math.floor(math.log10(step))), low), high))

    def place(self, value: Any) -> float:
        """Where a value lies along the range, from 0 to 1."""
        if self.is_listed:
            return (self.values.index(value) + 0.5) / len(self.values)
        low, high, value = (math.log(each) if self.kind == "log" else each for each in (*self.values, value))
        return (value - low) / (high - low)

    def edge_at(self, value: Any) -> str:
        """The end of the range that a value is at, "low" or "high", if a better one may lie beyond it. Otherwise ""."""
        if not self.is_ordered or (self.is_listed and len(self.values) < 3):
            return ""
        place, margin = self.place(value), 1 / len(self.values) if self.is_listed else _EDGE
        edge = "low" if place < margin else "high" if place > 1 - margin else ""
        return "" if edge in self.last_possible else edge

    def further_in(self, value: Any) -> Any:
        """A value to compare with one at an end, to tell a slope from a plateau."""
        place, step = self.place(value), 1 / len(self.values) if self.is_listed else _INWARDS
        return self.at(place + step if place < 0.5 else place - step)


def ranges_of(settings: Settings) -> list[Range]:
    """The ranges in a point's `tune` section, or none if it is not tuned."""
    if not settings.is_tuned:
        return []
    tune = settings.tuning
    return [
        Range(key, kind, tuple(values), tuple(tune.last_possible.get(key, ())))
        for key in sorted(tune.over)
        for kind, values in tune.over[key].items()
    ]


def every_combination(listed: Sequence[Range]) -> Iterator[Values]:
    for values in itertools.product(*(each.values for each in listed)):
        yield {each.key: value for each, value in zip(listed, values, strict=True)}


def first_candidate(settings: Settings) -> Values:
    """The spec's own values, and the middle of its range for one that lies outside it."""
    values = {}
    for each in ranges_of(settings):
        own = settings.at(each.key)
        if not each.holds(own):
            values[each.key] = each.at(0.5)
        else:
            values[each.key] = each.at(each.place(own)) if each.is_listed else float(own)
    return values


def distinct_programs(settings: Settings) -> Iterator[Settings]:
    """The point at one candidate for each combination of the listed values that are compiled in."""
    first = first_candidate(settings)
    for values in every_combination([each for each in ranges_of(settings) if each.is_compiled_in]):
        yield settings.with_values({**first, **values})
