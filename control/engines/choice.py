"""Puts a MuJoCo system on the engine that a spec names, with the plant's changes."""

import importlib
from dataclasses import fields, replace
from typing import Any

from mppilab.control.engines.base import Changes, Engine
from mppilab.control.engines.library import ENGINES, ModelError, nearest, require
from mppilab.control.engines.view import OfView
from mppilab.control.system import System


def engine_named(name: str, model: Any, substeps: int, changes: Changes | None = None) -> Engine:
    if name not in ENGINES:
        raise ModelError(f"the engine is mujoco or mjx, not {name!r}.{nearest(str(name), ENGINES)}")
    require(name)
    module, _, engine = f"mppilab.control.engines.backends.{ENGINES[name].backend}".rpartition(".")
    return getattr(importlib.import_module(module), engine)(model, substeps, changes)


def on_engine(system: System, name: str, changes: Changes | None = None) -> System:
    old = system.engine
    assert old
    engine = engine_named(name, old.model, old.substeps, changes)

    def moved(function: Any) -> Any:
        return replace(function, engine=engine) if isinstance(function, OfView) and function.engine is old else function

    metrics = {name: metric._replace(value=moved(metric.value)) for name, metric in system.named_metrics.items()}
    functions = {each.name: moved(getattr(system, each.name)) for each in fields(system)}
    functions.update(dynamics=engine, metrics=metrics)
    return replace(system, **functions)
