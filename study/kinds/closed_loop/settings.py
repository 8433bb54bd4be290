"""A closed-loop point's settings as typed records. `spec/schema.py` has their defaults and limits."""

import abc
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from mppilab.control.keys import PER_TRIAL
from mppilab.study.description import SEVERITIES, Settings
from mppilab.study.errors import InputError

if TYPE_CHECKING:
    from mppilab.control.protocols.base import Protocol

NEVER = 2**31 - 1  # steps

# The sections that name a plug-in, and the key that names it.
PLUG_INS = {"environment": "base", "controller": "kind", "estimator": "rule"}
SECTIONS = (*PLUG_INS, "plant")

# The paper's calibration regime, in place of the deployment regime that the estimator's defaults give.
CALIBRATION_REGIME = {"alpha0": 30000.0, "k0": 30121.0, "initial_std": 2.0}

Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Record:
    """A typed view of one section of the settings."""

    keys: Keys  # all of the section, with those that only a plug-in's own function knows

    @classmethod
    def of(cls, keys: Keys) -> Self:
        return cls(keys, **{each.name: keys[each.name] for each in fields(cls)[1:] if each.name in keys})


@dataclass(frozen=True)
class Environment(Record):
    base: str
    start: list[float] | str  # or DRAWN
    start_spread: float | list[float] | str
    control_limits: list[list[float]]
    arena: list[list[float]]
    grid: list[int]
    noise: Keys  # as a NoiseField takes it
    max_steps: int
    dt: float | None = None  # where the system has such a parameter

    @property
    def draws(self) -> Keys:
        """The law of each key that is drawn for each trial."""
        return self.keys.get(PER_TRIAL, {})


@dataclass(frozen=True)
class Controller(Record):
    kind: str
    covariance: str
    fixed_std: float | list[float]
    exploration: Mapping[str, float]


@dataclass(frozen=True)
class Estimator(Record):
    rule: str | None  # None learns nothing, and has none of the later keys
    visits: str
    burn_in_trials: int
    visit_floor: float = 1.0
    initial_std: float = 1.0
    bounds: Sequence[float] = (0.0, math.inf)


@dataclass(frozen=True)
class Plant(Record):
    parameters: Keys
    observation_std: float | list[float]
    delay: int
    substeps: int


class EngineFacts(NamedTuple):
    name: str
    substeps: int
    degrees_of_freedom: int


@dataclass(frozen=True)
class SystemFacts(Record):
    """What readers of the store need, and could otherwise learn only by running the user's code."""

    dt: float
    control_size: int
    disturbance_size: int
    cell_coordinates: list[int]
    drawn_noise: Sequence[str] = ()  # the keys of the noise that the system draws
    controller_metrics: Sequence[str] = ()
    lacks: Sequence[str] = ()  # "goal" if the plant has none, and then "obstacles" if it cannot collide either
    plain_python: bool = False  # whether the controller is plain Python
    uncorrected: bool = False  # in a store of format 1 or 2; see corrections.py

    @property
    def engine(self) -> EngineFacts | None:
        return EngineFacts(**self.keys["engine"]) if "engine" in self.keys else None


class LoopSettings(Settings, abc.ABC):
    """A closed-loop point's settings.

    Each protocol extends it with its own sections, and says how its trials differ.
    """

    is_steered: ClassVar[bool] = True  # a controller steers its trials, and they follow no route
    keeps_field: ClassVar[bool] = True  # its trials store the estimate, to be scored against one true field
    length_key: ClassVar[str] = "environment"  # the section that sets how long a trial is

    @functools.cached_property
    def environment(self) -> Environment:
        return Environment.of(self.data["environment"])

    @functools.cached_property
    def controller(self) -> Controller:
        return Controller.of(self.data["controller"])

    @functools.cached_property
    def estimator(self) -> Estimator:
        return Estimator.of(self.data["estimator"])

    @functools.cached_property
    def plant(self) -> Plant:
        """The plant's section.

        Its parameters include `held`: the spec's value of each that tuning changes in the planner's model.
        """
        keys = dict(self.data["plant"])
        keys["parameters"] = dict(keys.pop("held", ())) | keys["parameters"]
        return Plant.of(keys)

    @functools.cached_property
    def system(self) -> SystemFacts:
        return SystemFacts.of(self.data["system"])

    @property
    def has_files(self) -> bool:
        return bool(self.data["files"])

    @property
    def adapts(self) -> bool:
        """Whether the estimator matters to its trials."""
        return not self.is_steered or self.controller.covariance == "adaptive"

    @property
    def episodes(self) -> int:
        return 1

    @property
    def most_steps(self) -> int:
        return self.episodes * self.environment.max_steps

    @property
    def stride(self) -> int:
        return 1

    @property
    def waypoints(self) -> list[list[float]]:
        return []

    def badness(self, results: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays that order trials from best to worst, as `replay` does: a severity, and within it a score."""
        return np.take(SEVERITIES, results["outcome"]), np.nan_to_num(results["tracking_error"], nan=np.inf)

    def own_inputs(self) -> dict[str, Any]:
        """The protocol's own sections, in the form that a compiled trial takes."""
        return {}

    @abc.abstractmethod
    def loop(self) -> "type[Protocol]":
        """The class that steps its trials."""

    @abc.abstractmethod
    def counting_visits(self) -> "LoopSettings":
        """Settings for a burn-in: their trials go where these go, and store their visits to each cell."""


def closed_loop(settings: Settings) -> LoopSettings:
    """Returns the settings, or raises InputError unless they are a closed loop's."""
    if not isinstance(settings, LoopSettings):
        raise InputError(f"this needs a system and an estimator, and a {settings.protocol} study has neither.")
    return settings


def noise_fields(noise: Keys) -> dict[tuple[str, ...], Keys]:
    """The noise field, and any that it drifts to, each by its key in the spec."""
    key = ("environment", "noise")
    return {key: noise} | ({(*key, "drift", "to"): noise["drift"]["to"]} if noise["drift"] else {})


def noise_files(noise: Keys) -> dict[tuple[str, ...], str]:
    return {(*key, "file"): field["file"] for key, field in noise_fields(noise).items() if field["file"]}


def fed(section: Keys, *names: str) -> dict[str, Any]:
    """The section with the named whole numbers as NumPy integers.

    These are fed to the program and not compiled in, so sweeping them compiles nothing.
    """
    return {**section, **{name: np.int32(section[name]) for name in names}}
