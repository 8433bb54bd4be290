"""What the batch layouts need from a protocol, and what every protocol is built from."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import Controller
from mppilab.control.estimators.base import Estimator
from mppilab.control.linalg import frobenius
from mppilab.control.noise_field import NoiseField
from mppilab.control.parameters import build_from
from mppilab.control.plant import Plant, draw_parameters
from mppilab.control.system import System

# The keys of `environment` that every system has.
SYSTEM_KEYS = ("start", "start_spread", "control_limits", "arena", "grid", "noise", "max_steps")


class Builders(NamedTuple):
    """The functions that a point's `environment.base`, `controller.kind` and `estimator.rule` name."""

    system: Callable[..., System]
    controller: Callable[..., Controller]
    estimator: Callable[..., Estimator]


def build_system(build: Callable[..., System], environment: Mapping[str, Any]) -> System:
    return replace(build_from(build, environment), **{key: environment[key] for key in SYSTEM_KEYS})


@dataclass
class Protocol(abc.ABC):
    """One trial of one point, as legs of steps: episodes, or the stretches between points of a curve.

    It is built inside `jit`, where the numbers in `settings` are traced. A state has the fields `step`,
    counted within the leg, and `running`.
    """

    builders: Builders
    settings: Mapping[str, Any]
    trial: Array

    def __post_init__(self) -> None:
        self.seed = self.settings["seed"]
        environment = self.settings["environment"]
        self.system = build_system(self.builders.system, environment)
        self.cells, size = self.system.cells, self.system.disturbance_size
        self.estimator = build_from(self.builders.estimator, self.settings["estimator"], self.cells, size)
        self.truth = NoiseField(self.system.noise, self.cells, size)
        actual = self.system
        if parameters := self.settings["plant"]["parameters"]:
            drawn = draw_parameters(parameters, self.seed, self.trial)
            actual = build_system(self.builders.system, {**environment, **drawn})
        self.plant = Plant(actual, self.settings["plant"])

    @property
    @abc.abstractmethod
    def legs(self) -> int: ...

    @abc.abstractmethod
    def start(self) -> Any:
        """The state before the first leg."""

    @abc.abstractmethod
    def begin(self, state: Any, leg: Array) -> Any: ...

    @abc.abstractmethod
    def draw(self, leg: Array, step: Array) -> Any:
        """One step's random numbers. Points with the same seed and shapes get the same ones."""

    @abc.abstractmethod
    def step(self, state: Any, noise: Any) -> Any: ...

    @abc.abstractmethod
    def record(self, state: Any) -> dict[str, Array]:
        """The results of a finished leg."""

    @abc.abstractmethod
    def summary(self, state: Any) -> dict[str, Array]:
        """The results of the finished trial."""

    def count_visit(self, visits: Any, cell: Array) -> Array:
        return visits + (jnp.arange(self.cells.size) == cell)

    def field_results(self, field: Array, visits: Any, k: Array, diverged: Array) -> dict[str, Array]:
        """What a trial leaves of its estimated field, (d, d, cells), after k steps."""
        error = jnp.mean(frobenius(field - self.truth.in_cells(k)))
        return {
            "final_error": error,
            "estimate": jnp.moveaxis(field, -1, 0).reshape(*self.cells.shape, *field.shape[:2]),
            "visits": visits.reshape(self.cells.shape),
            "diverged": diverged | ~jnp.isfinite(error),
        }
