"""What a point's trials drew. It is a small program of its own, so that the trials' machine code stays as it is."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.draws import NotingRandom, with_draws
from mppilab.control.engines.changes import drawn_factors, factors_of
from mppilab.control.keys import PER_TRIAL
from mppilab.control.parameters import build_from, random_parameters
from mppilab.control.stream import stream_key
from mppilab.control.stream_core import Purpose
from mppilab.control.system import System
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.study.description import Variable
from mppilab.study.held_files import HeldFiles
from mppilab.study.keys.draws import is_draw
from mppilab.study.kinds.closed_loop.programs.builders import find_builder, without_controller
from mppilab.study.kinds.closed_loop.programs.inputs import prepared_world
from mppilab.study.kinds.closed_loop.settings import LoopSettings
from mppilab.study.machine.cpu_only import on_the_cpu
from mppilab.study.variables import LARGEST_DRAW, draw_variable

_BATCH = 256  # trials


def _values(section: dict[str, Any], laws: Any, prefix: str) -> dict[str, Any]:
    return {f"{prefix}.{key}": functools.reduce(lambda part, name: part[name], key.split("."), section) for key in laws}


def _draws(build: Callable[..., System], outline: Hashable, operands: Operands, trial: Array) -> dict[str, Array]:
    settings = join(outline, operands)
    seed, model, plant = settings["seed"], settings["environment"], settings["plant"]
    environment = with_draws(model, seed, trial, Purpose.ENVIRONMENT)
    parameters = with_draws(plant["parameters"], seed, trial, Purpose.PLANT)
    found = _values(environment, model.get(PER_TRIAL, ()), "environment")
    found |= _values(parameters, plant["parameters"][PER_TRIAL], "plant.parameters")
    if settings["slots"]:
        factors = drawn_factors(plant["factors"], stream_key(seed, trial, Purpose.MODEL))
        found |= {key: factors[slot] for key, slot in settings["slots"].items()}
    if takers := random_parameters(build):
        random = NotingRandom(seed, trial)
        build_from(build, environment | parameters | dict.fromkeys(takers, random))
        found |= {f"random.{name}": value for name, value in random.given.items()}
    if settings["is_spread"]:
        found["environment.start"] = without_controller(build, settings, trial).plant.begin(seed, trial, 0).x
    flat = {key: jnp.asarray(value, jnp.float32).ravel() for key, value in found.items()}
    return {key: value for key, value in flat.items() if 0 < value.size <= LARGEST_DRAW}


@functools.lru_cache(maxsize=64)
def _program(build: Callable[..., System], outline: Hashable) -> Any:
    """The jitted program for the draws.

    It maps over trials one by one, since a user's system may not work under `vmap`.
    """
    return jax.jit(lambda operands, trials: lax.map(functools.partial(_draws, build, outline, operands), trials))


class PointDraws:
    def __init__(self, settings: LoopSettings, files: HeldFiles) -> None:
        environment, plant = settings.environment, settings.plant
        build, self._program = find_builder("environment", environment.base, files), None
        factors = enumerate(factors_of(plant.keys))
        slots = {f"plant.{key}.{name}".removesuffix(".*"): i for i, (key, name, law) in factors if is_draw(law)}
        # Each episode has a start of its own, so only a lone one is the trial's.
        is_spread = settings.episodes == 1 and bool(np.any(np.array(environment.start_spread, object) != 0))
        laws = environment.draws or slots or any(map(is_draw, plant.parameters.values()))
        if laws or is_spread or random_parameters(build):
            outline, self._operands = split(prepared_world(settings, files) | {"slots": slots, "is_spread": is_spread})
            self._program = _program(build, outline)

    @property
    def variables(self) -> list[Variable]:
        shapes = self._program.eval_shape(self._operands, np.zeros(_BATCH, np.uint32)) if self._program else {}
        return [draw_variable(key, each.shape[1], "float32") for key, each in shapes.items()]

    def of_trials(self, first: int, count: int) -> dict[str, np.ndarray]:
        if self._program is None:
            return {}
        starts = range(first, first + count, _BATCH)
        with on_the_cpu():
            batches = [self._program(self._operands, np.arange(i, i + _BATCH).astype(np.uint32)) for i in starts]
        return {key: np.concatenate([np.asarray(each[key]) for each in batches])[:count] for key in batches[0]}
