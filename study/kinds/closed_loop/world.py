"""Asks a point's system about any state, for drawing its scene. It runs the system's own code."""

import contextlib
import functools
import json
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.clock import called
from mppilab.control.controllers.knots import Spline
from mppilab.control.keys import PER_TRIAL
from mppilab.control.parameters import random_parameters
from mppilab.control.protocols.base import Protocol
from mppilab.control.system import System
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.study.description import Settings
from mppilab.study.errors import InputError, MppilabError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.keys.json_data import plain
from mppilab.study.kinds.closed_loop.programs.builders import find_builder, without_controller
from mppilab.study.kinds.closed_loop.programs.inputs import prepared_world
from mppilab.study.kinds.closed_loop.settings import closed_loop
from mppilab.study.kinds.closed_loop.true_noise import Truth, truth_of
from mppilab.study.machine.cpu_only import on_the_cpu

_BATCH = 8192  # states
_NOISE_CELLS = {2: 200, 3: 40}  # along each coordinate
_LONGEST_MAP = 4  # times its width
_OF_A_WORLD = ("seed", "environment", "plant")


class Probed(NamedTuple):
    collides: np.ndarray
    arrives: np.ndarray
    clearance: np.ndarray
    distance: np.ndarray


class Facts(NamedTuple):
    """What it takes to draw a system's paths, and only its code can tell."""

    state_names: list[str]
    control_names: list[str]
    map_coordinates: list[int]
    has_goal: bool


class _Traits(NamedTuple):
    """What all the systems that differ only in their numbers have in common."""

    state_names: Any
    control_names: Any
    angles: list[int]
    has_goal: bool
    has_target: bool
    has_obstacles: bool
    has_drawing: bool


def unit_of(name: str) -> str:
    """The unit at the end of a name, such as the m of "x [m]", or "" if it has none."""
    return found[1] if (found := re.search(r"\s[\[(]([^\[(]+)[\])]$", name)) else ""


class _Programs:
    """The compiled queries, which all the worlds that differ only in their numbers share."""

    def __init__(self, build: Callable[..., System], outline: Hashable) -> None:
        self._build, self._outline = build, outline
        self.start, self.probe = jax.jit(self._start), jax.jit(self._probe)
        self.roll_out, self.cost = jax.jit(self._roll_out, static_argnums=2), jax.jit(self._cost)
        self._traits: list[_Traits] = []

    def traits(self, operands: Operands) -> _Traits:
        def read(operands: Operands, trial: Array) -> None:
            system = self.built(operands, trial).plant.system
            parts = (
                (system.at_goal,),
                (system.target, system.distance),
                (system.clearance, system.collides),
                (system.draw,),
            )
            has = (any(each is not None for each in part) for part in parts)
            self._traits.append(_Traits(system.state_labels, system.control_labels, list(system.angles), *has))

        if not self._traits:
            jax.eval_shape(read, operands, np.uint32(0))
        return self._traits[0]

    def built(self, operands: Operands, trial: Any) -> Protocol:
        return without_controller(self._build, join(self._outline, operands), trial)

    def unscaled(self, operands: Operands, trial: Any) -> Protocol:
        """As `built`, without the plant's factors.

        No picture shows them, and they take seconds to draw outside a program.
        """
        settings = join(self._outline, operands)
        plant = {key: value for key, value in settings["plant"].items() if key not in ("factors", "substeps")}
        return without_controller(self._build, settings | {"plant": plant}, trial)

    def _start(self, operands: Operands, trial: Array) -> tuple[Array, Array]:
        world = self.built(operands, trial)
        return world.plant.begin(world.seed, trial, 0).x, world.plant.system.target_state()

    def _probe(self, operands: Operands, trial: Array, states: Array, times: Array) -> Any:
        system = self.built(operands, trial).plant.system
        tests = system.has_collided, system.has_arrived, system.clearance_at, system.distance_to_target

        return jax.vmap(lambda x, t: [jnp.reshape(test(x, t), ()) for test in tests])(states, times)

    def _cost(self, operands: Operands, trial: Array, *moments: Array) -> list[Array]:
        system = self.built(operands, trial).plant.system
        return [jax.vmap(lambda x, u, t: jnp.reshape(system.stage_cost(x, u, t), ()))(*moments)]

    def _roll_out(
        self, operands: Operands, trial: Array, spline: Any, x: Array, u: Array, memory: Any, t: Array
    ) -> Any:
        system = self.built(operands, trial).system
        later = Spline(system, *spline).at_steps(memory["plan"])[:-1]  # the last is padding

        def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return (reached := system.step(x, *given)), reached

        second, times = memory.get("origin", system.step(x, u, t)), t + system.dt * (1 + jnp.arange(len(later)))
        return jnp.vstack([x, second, lax.scan(step, second, (later, times))[1]]), jnp.vstack([u, later])


_programs = functools.lru_cache(maxsize=16)(_Programs)


def plan_shape(settings: Settings, rows: int) -> tuple[int, int | None, str] | None:
    """The horizon, knots and interpolation of a controller whose plan has these rows, if its keys explain them."""
    keys = closed_loop(settings).controller.keys
    horizon, knots = keys.get("horizon", rows), keys.get("knots")
    return (horizon, knots, keys.get("interpolation", "linear")) if rows == (knots or horizon) else None


class World:
    """A point's system and plant, as figures query them.

    Points that differ only in their controller or estimator have the same one.
    """

    unbuilt = ""  # in an UnbuiltWorld, why the system's code was not run

    def __init__(self, settings: Settings, files: HeldFiles) -> None:
        self._settings, self._files = (settings := closed_loop(settings)), files
        self._systems: dict[int, System] = {}
        self._truths: dict[int | None, Truth] = {}
        with self._running():
            outline, self._operands = split(ready := prepared_world(settings, files))
            self._programs = _programs(build := find_builder("environment", settings.environment.base, files), outline)
            traits = self._programs.traits(self._operands)
        environment = settings.environment
        has_goal = traits.has_goal and environment.keys.get("goal_radius") != 0
        self._describe(Facts(list(traits.state_names), list(traits.control_names), self._map_of(traits), has_goal))
        self.has_target, self.has_drawing = traits.has_target, traits.has_drawing
        self.is_rendered = settings.system.engine is not None and not self.has_drawing
        is_spread = np.any(np.array(environment.start_spread, object) != 0)
        varies = (
            environment.draws or settings.system.drawn_noise or ready["plant"]["parameters"][PER_TRIAL] or is_spread
        )
        self.is_random = bool(varies or random_parameters(build) or isinstance(environment.start, str))

    def _describe(self, facts: Facts) -> None:
        environment, system, self.facts = self._settings.environment, self._settings.system, facts
        self.state_names, self.control_names, self.map_coordinates, self.has_goal = facts
        self.dt, self.limits, self.arena = system.dt, environment.control_limits, environment.arena
        self.cell_coordinates, self.is_steered = system.cell_coordinates, self._settings.is_steered
        drawn = [*environment.draws, *(f"noise.{key}" for key in system.drawn_noise)]
        self.draws_noise = any(key.startswith("noise.") and key != "noise.mean" for key in drawn)

    @staticmethod
    def names_code(settings: Settings) -> bool:
        """Whether building it runs a function of the user's."""
        return ":" in closed_loop(settings).environment.base

    @staticmethod
    def identity(settings: Settings) -> str:
        return json.dumps([settings.at(key) for key in _OF_A_WORLD], sort_keys=True)

    def is_like(self, other: "World") -> bool:
        """Whether their paths can share a figure."""
        own, others = (
            (each._settings.environment.base, each.state_names, each.control_names, each.map_coordinates)
            for each in (self, other)
        )
        return own == others

    def _map_of(self, traits: _Traits) -> list[int]:
        # A map needs two lengths: a pendulum's angle and spin are none, nor are a cart's position and its pole's angle.
        cells = [int(i) for i in self._settings.system.cell_coordinates if i not in traits.angles]
        units = [unit_of(traits.state_names[i]) for i in cells]
        alike = [i for i, unit in zip(cells, units, strict=True) if units.count(unit) > 1 and unit not in ("rad", "°")]
        # Without units or obstacles, only the arena's shape tells a position and a speed from two positions.
        sizes = np.ptp(self._settings.environment.arena, axis=1)
        is_unlike = not (any(units) or traits.has_obstacles) and sizes.max() > _LONGEST_MAP * sizes.min()
        return [] if is_unlike or self._settings.system.engine else alike

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with on_the_cpu():
                yield
        except MppilabError:
            raise
        except Exception as error:
            raise MppilabError(f"the system cannot be built here: {describe_failure(error, self._files)}") from None

    def start_and_target(self, trial: int) -> list[np.ndarray]:
        with self._running():
            return list(map(np.asarray, self._programs.start(self._operands, np.uint32(trial))))

    def _in_batches(self, program: Callable[..., Any], trial: int, *columns: np.ndarray) -> list[np.ndarray]:
        count, pieces = len(columns[0]), []
        with self._running():
            for first in range(0, count, _BATCH):
                batch = np.minimum(np.arange(first, first + _BATCH), count - 1)
                given = (each[batch].astype(np.float32) for each in columns)
                pieces.append(program(self._operands, np.uint32(trial), *given))
            return [np.concatenate(each)[:count] for each in zip(*pieces, strict=True)]

    def probe(self, trial: int, states: np.ndarray, times: np.ndarray | float) -> Probed:
        """Tests states, (..., n), for collision, arrival, clearance and distance.

        Each result has their leading shape.
        """
        shape = states.shape[:-1]
        columns = states.reshape(-1, states.shape[-1]), np.broadcast_to(times, shape).ravel()
        return Probed(*(each.reshape(shape) for each in self._in_batches(self._programs.probe, trial, *columns)))

    def costs(self, trial: int, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The cost of each state, with the control that led to it."""
        return self._in_batches(self._programs.cost, trial, states, controls, times)[0]

    def roll_out(self, trial: int, spline: tuple[Any, ...], *decision: Any) -> list[np.ndarray]:
        """Rolls a plan out in the planner's model, and returns its states and controls.

        `decision` is the state, its control, the controller's memory and the time.
        """
        with self._running():
            return list(map(np.asarray, self._programs.roll_out(self._operands, np.uint32(trial), spline, *decision)))

    def system(self, trial: int) -> System:
        """The plant's system in that trial, built outside any compiled program."""
        if trial not in self._systems:
            with self._running():
                operands = Operands(*map(jnp.asarray, self._operands))
                build = self._programs.unscaled if self.is_rendered else self._programs.built
                self._systems[trial] = build(operands, jnp.uint32(trial)).plant.system
        return self._systems[trial]

    def draw(self, trial: int, axes: Any, x: np.ndarray, t: float) -> None:
        draw = self.system(trial).draw
        assert draw is not None
        try:
            with on_the_cpu():
                called(draw, axes, x, t=t)
        except Exception as error:
            raise InputError(f"the system's `draw` failed: {describe_failure(error, self._files)}") from None

    def noise_std(self, trial: int, step: int) -> np.ndarray:
        """The root of the noise's mean variance, on a fine grid over the arena."""
        if (key := trial if self.draws_noise else None) not in self._truths:
            noise, count = dict(self._settings.environment.noise), len(self.arena)
            own = self.system(trial).noise if self.draws_noise else {}
            noise |= {name: plain(own[name]) for name in own if name not in ("measured", "drift")}
            as_drawn = self._settings.with_values({"environment.noise": noise})
            self._truths[key] = truth_of(as_drawn, self._files, (_NOISE_CELLS[count],) * count)
        field = self._truths[key].at(step)
        return np.sqrt(np.trace(field, axis1=1, axis2=2) / field.shape[-1]).reshape(self._truths[key].grid.shape)


class UnbuiltWorld(World):
    """Stands in where a system's code may not run, or cannot. It has names and an arena, and nothing in it."""

    has_target = has_drawing = is_rendered = is_random = False

    def __init__(self, settings: Settings, files: HeldFiles, facts: Mapping[str, Any], why: str) -> None:
        self._settings, self._files, self._truths, self.unbuilt = closed_loop(settings), files, {}, why
        self._describe(Facts(**facts))

    def start_and_target(self, trial: int) -> list[np.ndarray]:
        return [np.zeros(len(self.state_names))] * 2

    def probe(self, trial: int, states: np.ndarray, times: np.ndarray | float) -> Probed:
        nowhere, unknown = np.zeros(states.shape[:-1], bool), np.full(states.shape[:-1], np.nan)
        return Probed(nowhere, nowhere, unknown, unknown)

    def costs(self, trial: int, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.full(len(states), np.nan)

    def noise_std(self, trial: int, step: int) -> np.ndarray:
        return np.zeros((2,) * len(self.arena)) if self.draws_noise else super().noise_std(trial, step)
