"""What the batch layouts need from a protocol, and what every protocol is built from."""

import abc
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mppilab.control.controllers.base import Controller
from mppilab.control.controllers.mismatch.models import Models
from mppilab.control.draws import Random, with_draws
from mppilab.control.engines.base import Changes
from mppilab.control.engines.changes import drawn_changes
from mppilab.control.engines.engine_choice import in_order_of, on_engine
from mppilab.control.estimators.base import Estimator
from mppilab.control.files.build_context import building
from mppilab.control.keys import DRAWN, PER_TRIAL, SYSTEM_KEYS, UNCORRECTED, YIELDING_KEYS
from mppilab.control.linalg import frobenius
from mppilab.control.noise_field import NoiseField
from mppilab.control.parameters import build_from, random_parameters
from mppilab.control.plant import Plant
from mppilab.control.stream import stream_key
from mppilab.control.stream_core import Purpose
from mppilab.control.system import System


class Builders(NamedTuple):
    """What a point's `environment.base`, `controller.kind`, `estimator.rule` and `protocol` name."""

    system: Callable[..., System]
    controller: Callable[..., Controller]
    estimator: Callable[..., Estimator]
    protocol: "type[Protocol]"

    def trial(self, settings: Mapping[str, Any], number: Array) -> "Protocol":
        return self.protocol(self, settings, number)


def system_keys(build: Callable[..., System]) -> tuple[str, ...]:
    return (*SYSTEM_KEYS, *(key for key in YIELDING_KEYS if key not in inspect.signature(build).parameters))


def as_built(build: Callable[..., System], parameters: Mapping[str, Any], seed: Any, trial: Any) -> System:
    """The system as `build` returns it for this trial, before the spec's keys replace its defaults."""
    with building(uncorrected=UNCORRECTED in parameters):
        system = build_from(build, {**parameters, **dict.fromkeys(random_parameters(build), Random(seed, trial))})
    if isinstance(system, System) and system.engine and "engine" in parameters:
        return on_engine(system, parameters["engine"])
    return system


def _setting(given: Any, own: Any) -> Any:
    if isinstance(given, Mapping) and isinstance(own, Mapping):
        return {key: _setting(value, own.get(key)) for key, value in given.items()}
    return own if isinstance(given, str) and given == DRAWN else given


def build_system(build: Callable[..., System], environment: Mapping[str, Any], seed: Any, trial: Any) -> System:
    """Builds the system, and replaces its defaults with the spec's keys.

    `environment` already holds this trial's draws.
    """
    system = as_built(build, environment, seed, trial)
    system = replace(system, **{key: _setting(environment[key], getattr(system, key)) for key in system_keys(build)})
    return replace(system, nominal_control=system.nominal).fitting_its_arena()


@dataclass
class Protocol(abc.ABC):
    """One trial of one point, as legs of steps: episodes, or the stretches between points of a curve.

    It is built inside `jit`, where the numbers in `settings` are traced. A state has the fields `step`,
    counted within the leg, and `running`.
    """

    slots: ClassVar[int] = 16  # points that share one draw of a trial's noise

    builders: Builders
    settings: Mapping[str, Any]
    trial: Array

    def __post_init__(self) -> None:
        self.seed = self.settings["seed"]
        environment = with_draws(self.settings["environment"], self.seed, self.trial, Purpose.ENVIRONMENT)
        self.environment = environment
        self.system = build_system(self.builders.system, environment, self.seed, self.trial)
        self.cells, size = self.system.cells, self.system.disturbance_size
        self.estimator = build_from(self.builders.estimator, self.settings["estimator"], self.cells, size)
        self.truth = NoiseField(self.system.noise, self.cells, size)
        plant = self.settings["plant"]
        actual = environment | with_draws(plant["parameters"], self.seed, self.trial, Purpose.PLANT)
        world, finer = self._world(actual), None
        if (engine := world.engine) and "factors" in plant:
            key = stream_key(self.seed, self.trial, Purpose.MODEL)
            changes = drawn_changes(engine.model, plant["factors"], plant["substeps"], key)
            world = on_engine(world, engine.name, changes)
        elif "substeps" in plant:
            finer = self._world(actual | {"dt": actual["dt"] / plant["substeps"]})
        self.plant = Plant(world, plant, self.system, finer, UNCORRECTED not in environment)

    def _world(self, parameters: Mapping[str, Any]) -> System:
        """Builds the plant's system: its own functions, with the planner's start, limits and noise."""
        shared = {key: getattr(self.system, key) for key in system_keys(self.builders.system)}
        world = in_order_of(as_built(self.builders.system, parameters, self.seed, self.trial), self.system)
        return replace(world, **shared, cell_coordinates=self.system.cell_coordinates)

    def planners_models(self, models: Mapping[str, Any]) -> Models:
        """What `controller.models` asks for. They are drawn as the plant is, from numbers that it never sees."""
        parameters, engine = models["parameters"], self.system.engine

        def draw(number: Array) -> tuple[dict[str, Any], Changes | None]:
            drawn = with_draws(parameters, self.seed, self.trial, Purpose.PLANNER, number)
            key = stream_key(self.seed, self.trial, Purpose.PLANNER, number)
            changes = drawn_changes(engine.model, models["factors"], 1, key) if engine and "factors" in models else None
            return {name: drawn[name] for name in parameters[PER_TRIAL]}, changes

        def build(row: tuple[dict[str, Any], Changes | None]) -> System:
            model = self._world(self.environment | parameters | row[0])
            return on_engine(model, engine.name, row[1]) if engine else model

        draws = jax.vmap(draw)(jnp.arange(models["count"]))
        return Models(self.system, models["count"], models["risk"], draws, build)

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

    def doubts(self, state: Any) -> Array:
        """A number for each sign that the trial's results are not what its author meant, 0 where there is none."""
        return state.plant.watch.doubts()

    def plant_results(self, state: Any) -> dict[str, Array]:
        """Two results that are no variables of a store.

        The last state is for replay, and the `Watch`'s signs become warnings.
        """
        return {"state": state.plant.x, "_doubts": self.doubts(state)}

    def count_visit(self, visits: Any, cell: Array) -> Array:
        return visits + (jnp.arange(self.cells.size) == cell)

    def field_results(self, field: Array, visits: Any, k: Array, diverged: Array) -> dict[str, Array]:
        """A trial's results about its estimated `field`, (d, d, cells), after k steps."""
        error = jnp.mean(frobenius(field - self.truth.in_cells(k)))
        return {
            "final_error": error,
            "estimate": jnp.moveaxis(field, -1, 0).reshape(*self.cells.shape, *field.shape[:2]),
            "visits": visits.reshape(self.cells.shape),
            "diverged": diverged | ~jnp.isfinite(error),
        }
