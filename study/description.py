"""A validated study as plain data: what the spec reader makes, and the store and the workers take."""

import functools
import hashlib
import json
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles

Label = str | int | float | bool

# An outcome's code is its position here. An unfinished trial reads -1.
OUTCOMES = ("goal", "collision", "timeout", "diverged")
SEVERITIES = (0, 2, 1, 3)  # how bad each outcome is, for ordering trials from best to worst
CRASHES = (OUTCOMES.index("collision"), OUTCOMES.index("diverged"))
RATES = {f"{outcome}_rate": code for code, outcome in enumerate(OUTCOMES)}
TERMINAL_COST_RANGE = (-100.0, 100.0)


class Tuning(NamedTuple):
    """A point's `tune` section."""

    metric: str
    direction: str
    budget: int
    over: Mapping[str, Mapping[str, list[Any]]]  # by dotted key: the scale or "choices", and its values
    last_possible: Mapping[str, list[str]]


@dataclass(frozen=True)
class Settings:
    """One point's parameters, with every default written out. Equal settings mean equal results.

    Each kind of trial extends this with typed records. All other code may store, compare and change the `data` by
    dotted keys, but gives none of them a meaning. Never mutate it: points share their sections.
    """

    data: Mapping[str, Any]  # JSON: `protocol`, `seed`, `files`, perhaps `tune`, and the kind's own sections

    @property
    def protocol(self) -> str:
        return self.data["protocol"]

    @property
    def seed(self) -> int:
        return self.data["seed"]

    @property
    def is_tuned(self) -> bool:
        return "tune" in self.data

    @property
    def tuning(self) -> Tuning:
        return Tuning(**self.data["tune"])

    @functools.cached_property
    def digest(self) -> str:
        """The SHA-256 of the settings.

        It names the point's files in a store, where growth may change the point's index.
        """
        return hashlib.sha256(json.dumps(self.data, sort_keys=True).encode()).hexdigest()

    def at(self, key: str) -> Any:
        return functools.reduce(operator.getitem, key.split("."), self.data)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values at their dotted keys. What they do not touch is shared."""
        return replace(self, data=with_values(self.data, values))


@dataclass(frozen=True)
class Axis:
    """One dimension of the sweep."""

    key: str  # what identifies it: a dotted key of the settings, or the name of a set of cases
    dim: str
    labels: tuple[Label, ...]  # all of one type
    sets: tuple[str, ...]  # the keys it may change; "environment" covers every key below it
    cases: bool = False


class Tried(NamedTuple):
    """One candidate of a search, and how it did on the search's own trials."""

    values: Mapping[str, Any]  # by dotted key
    trials: int
    estimate: float | None  # None if it is not finite
    lacking: int  # trials without a value of the metric
    crashed: int
    failed: bool = False  # its code raised an error, or did not return


class Choice(NamedTuple):
    """What tuning found for a point."""

    candidates: tuple[Tried, ...]  # in the order that they were tried
    chosen: int
    replaced: Mapping[str, Any]  # what the spec had at the tuned keys
    # The keys whose chosen value is at an end of its range, and better than one further in. Older stores lack them.
    slopes: list[str] | None = None

    @property
    def best(self) -> Tried:
        return self.candidates[self.chosen]


@dataclass(frozen=True)
class Precision:
    """Stop a point once the interval of `metric` is this narrow."""

    metric: str
    half_width: float
    confidence: float = 0.95
    rule: int = 2  # a store keeps the rule that it began with; 1 is that of format version 1


class Requirement(NamedTuple):
    """A limit on a metric, such as collision_rate <= 0.01."""

    metric: str
    relation: str  # <=, <, >= or >
    limit: float

    def __str__(self) -> str:
        return f"{self.metric} {self.relation} {self.limit:.12g}"

    @property
    def direction(self) -> str:
        """Whether the metric's min or its max is the safe side."""
        return "min" if self.relation.startswith("<") else "max"

    def holds_for(self, value: Any) -> Any:
        """Whether a number satisfies the requirement, or each number of an array does. NaN does not."""
        compare = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt}[self.relation]
        return compare(value, self.limit)


@dataclass(frozen=True)
class Question:
    """A spec's `decide` section. It has either requirements, or the axes and the metric of a comparison."""

    along: tuple[str, ...] = ()  # the keys of the axes
    metric: str = ""
    margin: float = 0.0
    baseline: int | None = None  # the position of its label; without one the comparison is a race
    direction: str | None = None
    require: tuple[Requirement, ...] = ()
    confidence: float = 0.95
    bounds: tuple[tuple[str, float, float], ...] = ()  # a metric's name, and its lowest and highest possible value

    @property
    def metrics(self) -> list[str]:
        """The names of the metrics that it asks about."""
        return [each.metric for each in self.require] or [self.metric]

    def positions(self, study: "Study") -> list[int]:
        """Where the axes of `along` lie among the study's."""
        return [position for position, axis in enumerate(study.axes) if axis.key in self.along]

    def contests(self, study: "Study") -> list[list[int]]:
        """The numbers of the points that are judged together. Under requirements each point stands alone."""
        along = self.positions(study)
        found: dict[tuple[int, ...], list[int]] = {}
        for number, point in enumerate(study.points):
            others = tuple(label for position, label in enumerate(point.index) if position not in along)
            found.setdefault(others, []).append(number)
        return list(found.values())


class Verdict(NamedTuple):
    """What a run found for one point under `decide`."""

    word: str  # better, worse, higher, lower, equivalent, baseline; best, tied, beaten; met, missed; or undecided
    reason: str
    warning: str = ""  # what the verdict assumes or leaves open


@dataclass(frozen=True)
class Point:
    """One combination of labels, and how many trials of it are wanted."""

    index: tuple[int, ...]  # position on each axis
    settings: Settings
    trials: int
    # The keys that its spec left to a default which has changed. An older store puts its own in their place.
    defaulted: tuple[str, ...] = field(default=(), compare=False, repr=False)
    choice: Choice | None = None  # once it is tuned; the settings then hold the chosen values
    precision: Precision | None = None  # its stopping rule, under which `trials` is a cap
    # By dotted key, the defaults that its own files gave before they were corrected. An older store takes these.
    earlier: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def awaits_tuning(self) -> bool:
        return self.settings.is_tuned and self.choice is None

    def tuned(self, choice: Choice) -> "Point":
        return replace(self, settings=self.settings.with_values(choice.best.values), choice=choice)

    def as_asked(self) -> "Point":
        """The point as its spec gave it, before any tuning."""
        if self.choice is None:
            return self
        return replace(self, settings=self.settings.with_values(self.choice.replaced), choice=None)


class Group(NamedTuple):
    """Points that one compiled program runs on one draw of each trial's noise."""

    program: int
    points: tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    """One array of results. `dims` are those after the sweep's axes and `trial`."""

    name: str
    dtype: str
    dims: tuple[str, ...]
    units: str
    long_name: str
    size: int = 0  # the length of its one dimension, if the trials decide that and not the settings


@dataclass(frozen=True)
class Study:
    """Everything needed to compute and to label a study's trials."""

    name: str
    protocol: str
    axes: tuple[Axis, ...]
    points: tuple[Point, ...]
    variables: tuple[Variable, ...]
    description: str = ""
    files: HeldFiles = field(default_factory=HeldFiles)
    # The dotted keys that the spec gave, and did not leave to a default. They change no result.
    written: tuple[str, ...] = field(default=(), compare=False, repr=False)
    draws: tuple[Variable, ...] = ()  # stored like its results. Each one's long name is the key that it is drawn for
    kept_paths: int | None = None  # how many paths of each outcome a point keeps; None for the default
    question: Question | None = None  # with one, each point's `trials` is a cap

    @property
    def trials(self) -> int:
        return max(point.trials for point in self.points)

    @functools.cached_property
    def precisions(self) -> list[Precision | None]:
        """The distinct precisions of the points. There are several if specs with different ones have grown a store."""
        return list(dict.fromkeys(point.precision for point in self.points))

    @property
    def stops_early(self) -> bool:
        """Whether a precision or a question may stop a point before its `trials`."""
        return self.question is not None or any(self.precisions)

    @property
    def has_user_code(self) -> bool:
        return any(name.endswith(".py") for name in self.files)

    @property
    def results_and_draws(self) -> tuple[Variable, ...]:
        return (*self.variables, *self.draws)

    @functools.cached_property
    def found_sizes(self) -> dict[str, int]:
        return {each.dims[0]: each.size for each in self.results_and_draws if each.size}

    @property
    def has_outcomes(self) -> bool:
        return any(each.name == "outcome" for each in self.variables)

    @property
    def has_episodes(self) -> bool:
        """Whether a trial is several episodes, each with its own outcome."""
        return any(each.name == "outcome" and each.dims for each in self.variables)

    def check_trusted(self, trusted: bool) -> None:
        """Raises InputError if the study holds Python code and is not `trusted`. A store may come from anyone."""
        if self.has_user_code and not trusted:
            names = ", ".join(name for name in self.files if name.endswith(".py"))
            raise InputError(
                f"this would run Python code that the store holds ({names}). If you trust it, add --trust-code."
            )

    def as_asked(self) -> "Study":
        return replace(self, points=tuple(point.as_asked() for point in self.points))

    def labels(self, point: Point) -> dict[str, Label]:
        return {axis.dim: axis.labels[i] for axis, i in zip(self.axes, point.index, strict=True)}

    def describe(self, point: Point) -> str:
        return ", ".join(f"{dim}={label}" for dim, label in self.labels(point).items()) or self.name


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The same settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def with_values(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(data)
    for key, value in values.items():
        first, _, rest = key.partition(".")
        changed[first] = with_values(changed[first], {rest: value}) if rest else value
    return changed
