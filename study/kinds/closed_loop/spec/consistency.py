"""Mistakes that lie between keys: a list of the wrong length, a start inside an obstacle, too much memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from mppilab.control.protocols.base import system_keys
from mppilab.control.protocols.program import WORKING_COPIES
from mppilab.control.stream import MAX_ROWS
from mppilab.control.system import System
from mppilab.study import limits
from mppilab.study.errors import InputError
from mppilab.study.files.noise_fields import read_field
from mppilab.study.held_files import HeldFiles
from mppilab.study.keys.draws import read_draw
from mppilab.study.keys.problems import Key, Problem
from mppilab.study.kinds.closed_loop.settings import Keys, LoopSettings, noise_fields, noise_files

_NOISE: Key = ("environment", "noise")


def _length(key: Key, value: Any, size: int, meaning: str) -> Iterator[Problem]:
    if isinstance(value, list) and len(value) != size:
        yield Problem(key, f"needs {size} entries, {meaning}, and has {len(value)}.")


def environment_problems(
    values: Keys, system: System, build: Callable[..., Any], files: HeldFiles
) -> Iterator[Problem]:
    axes, size, each_axis = (len(system.cell_coordinates), system.disturbance_size, "one for each cell coordinate")
    for name in ("start", "start_spread"):
        yield from _length(("environment", name), values[name], system.state_size, "one for each state variable")
    for name in sorted({"control_limits", "nominal_control"}.intersection(system_keys(build))):
        yield from _length(("environment", name), values[name], system.control_size, "one a control")
    yield from _length((*_NOISE, "mean"), values["noise"]["mean"], size, "one for each component of the disturbance")
    for name in ("arena", "grid"):
        yield from _length(("environment", name), values[name], axes, each_axis)
    if isinstance(values["start"], list) and len(values["start"]) == system.state_size:
        for first in (each for each in system.quaternions if math.hypot(*values["start"][each : each + 4]) < 1e-6):
            yield Problem(("environment", "start"), f"has a zero quaternion from entry {first}. Upright is 1, 0, 0, 0.")
    if math.prod(values["grid"]) > limits.CELLS:
        yield Problem(("environment", "grid"), f"has more than {limits.CELLS:,} cells. Use a coarser grid.")
    for key, field in noise_fields(values["noise"]).items():
        layers: list[tuple[Key, Keys]] = [(key, field)]
        for kind, place in (("regions", "box"), ("bumps", "centre")):
            for i, layer in enumerate(field[kind]):
                layers.append(((*key, kind, i), layer))
                yield from _length((*key, kind, i, place), layer[place], axes, each_axis)
        for where, layer in layers:
            for name in ("std", "covariance"):
                yield from _length((*where, name), layer[name], size, "one for each component of the disturbance")
    for key, name in noise_files(values["noise"]).items():
        try:
            read_field(name, files[name], axes, size)
        except InputError as error:
            yield Problem(key, f"{str(error).rstrip('.')}.")


def point_problems(settings: LoopSettings, system: System, noise_shape: tuple[int, ...]) -> Iterator[Problem]:
    estimator, plant = settings.estimator, settings.plant
    low, high = estimator.bounds
    if not low * (1 - 1e-9) <= estimator.initial_std**2 <= high * (1 + 1e-9):
        message = f"squared, it must lie within estimator.bounds, [{low:g}, {high:g}]. Change one of them."
        yield Problem(("estimator", "initial_std"), message)
    yield from _length(("plant", "observation_std"), plant.observation_std, system.state_size, "one a state variable")
    fixed_std = settings.controller.fixed_std
    yield from _length(("controller", "fixed_std"), fixed_std, system.control_size, "one a control")
    has_dt = math.isclose(settings.environment.dt or 0, float(system.dt), rel_tol=1e-6)
    if plant.substeps > 1 and not (has_dt or system.engine):
        message = (
            "needs a system that can take a shorter step. Give its function a parameter `dt`, use that in the "
            "dynamics, and pass it to System."
        )
        yield Problem(("plant", "substeps"), message)
    for i, waypoint in enumerate(settings.waypoints):
        yield from _length(("route", "waypoints", i), waypoint, len(system.cell_coordinates), "one a cell coordinate")
    if settings.most_steps >= 2**31:
        yield Problem((settings.length_key,), f"makes a trial of {settings.most_steps:,} steps. Keep it below 2³¹.")
    if not settings.is_steered:
        return
    if (working := WORKING_COPIES * 4 * math.prod(noise_shape)) > limits.TRIAL_WORKING_BYTES:
        need, limit = limits.in_units(working), limits.in_units(limits.TRIAL_WORKING_BYTES)
        message = f"one trial would need {need} of memory, and the limit is {limit}. Use fewer rollouts or steps."
        yield Problem(("controller", "rollouts"), message)
    elif math.prod(noise_shape[:-1]) > MAX_ROWS:
        yield Problem(("controller", "horizon"), f"a rollout may draw at most {MAX_ROWS:,} numbers a step. Shorten it.")


def point_cautions(settings: LoopSettings) -> Iterator[Problem]:
    if (own := settings.plant.parameters.get("dt")) is None:
        return
    # A draw around the model's dt is a clock that is a little off, which is meant.
    middle = own if not isinstance(own, dict) else read_draw(own, None, ()).middle
    if not math.isclose(middle, settings.environment.dt or 0, rel_tol=1e-6):
        yield Problem(
            ("plant", "parameters", "dt"),
            "only changes how far the plant moves in each control step, as if its time ran slow or fast. To integrate "
            "it more finely, use plant.substeps.",
        )
