"""Puts a MuJoCo system on the engine that a spec names, with the plant's changes."""

import importlib
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mppilab.control.engines.anatomy.matching import order_of
from mppilab.control.engines.base import Changes, Engine
from mppilab.control.engines.library import ENGINES, ModelError, nearest, require
from mppilab.control.engines.view import OfView
from mppilab.control.system import System


def engine_class(name: str) -> type[Engine]:
    if name not in ENGINES:
        raise ModelError(f"the engine is mujoco or mjx, not {name!r}.{nearest(str(name), ENGINES)}")
    require(name)
    module, _, engine = f"mppilab.control.engines.backends.{ENGINES[name].backend}".rpartition(".")
    return getattr(importlib.import_module(module), engine)


def on_engine(system: System, name: str, changes: Changes | None = None) -> System:
    assert system.engine
    parts = {each.name: getattr(system.engine, each.name) for each in fields(Engine)}
    parts["changes"] = changes
    return _with_engine(system, engine_class(name)(**parts))


def in_order_of(world: System, planned: System) -> System:
    """The plant's system with its states and controls in the planner's order, if its own file has another."""
    if not (world.engine and planned.engine) or world.engine.model.is_uncorrected:
        return world
    if not (order := order_of(world.engine.model, planned.engine.model)):
        return world
    by_position = ("angles", "quaternions", "cell_coordinates", "setpoints", "state_names", "control_names")
    shared = {name: getattr(planned, name) for name in by_position}
    if world.target is world.engine.model.start_values:
        shared["target"] = world.engine.model.start[np.argsort(order.states)]
    robot = planned.engine.robot and world.engine.model.robot(order.states.tolist().index(planned.engine.robot.root))
    return replace(_with_engine(world, replace(world.engine, order=order, robot=robot)), **shared)


def _with_engine(system: System, engine: Engine) -> System:
    old = system.engine

    def moved(function: Any) -> Any:
        return replace(function, engine=engine) if isinstance(function, OfView) and function.engine is old else function

    metrics = {name: metric._replace(value=moved(metric.value)) for name, metric in system.named_metrics.items()}
    functions = {each.name: moved(getattr(system, each.name)) for each in fields(system)}
    functions.update(dynamics=engine, metrics=metrics)
    return replace(system, **functions)
