"""Runs a plug-in's code the way a worker will, and reports what fails at the author's own line."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.estimators.base import Estimator
from mppilab.control.parameters import build_from
from mppilab.control.protocols.base import Builders, build_system
from mppilab.control.system import System
from mppilab.control.tuned.operands import Operands, join
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec.problems import Invalid, Problem
from mppilab.study.trials.plugins import describe_failure

_REDUCTIONS = ("mean", "sum", "min", "max", "last")


@contextlib.contextmanager
def explained(files: HeldFiles, silent: bool = False) -> Iterator[None]:
    """Turns any failure of a plug-in into an InputError that names the line."""
    try:
        yield
    except (InputError, Invalid):
        if not silent:
            raise
    except (Exception, SystemExit) as error:
        if not silent:
            raise InputError(describe_failure(error, files)) from error


def _mistake(function: Any, message: str) -> InputError:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return InputError(f"{code.co_filename}:{code.co_firstlineno}: {message}" if code else message)


def _check_type(built: Any, kind: type, build: Callable[..., Any]) -> None:
    if not isinstance(built, kind):
        raise _mistake(build, f"must return a mppilab.control.{kind.__name__}, not {type(built).__name__}")


def check_system(system: Any, build: Callable[..., Any]) -> None:
    """The parts of a System that are data."""
    _check_type(system, System, build)
    start, coordinates = np.asarray(system.start, float), list(system.cell_coordinates)
    if start.ndim != 1 or not np.isfinite(start).all():
        raise _mistake(build, f"`start` must be a list of finite numbers, and is {start.tolist()}")
    if np.isscalar(system.control_limits):
        raise _mistake(build, "`control_limits` must be a list with one entry for each control")
    if not 1 <= len(set(coordinates)) == len(coordinates) <= 3 or not set(coordinates) <= set(range(len(start))):
        raise _mistake(build, f"`cell_coordinates` must be one to three different indices below {len(start)}")
    if system.disturbance is not None and (np.ndim(system.disturbance) != 2 or len(system.disturbance) != len(start)):
        raise _mistake(build, f"`disturbance` must be a matrix with {len(start)} rows, one for each state variable")
    shapes = {"to_control": (system.control_size, system.disturbance_size), "target": start.shape}
    for name, shape in shapes.items():
        if getattr(system, name) is not None and np.shape(getattr(system, name)) != shape:
            raise _mistake(build, f"`{name}` must have shape {shape}, not {np.shape(getattr(system, name))}")
    for name, metric in system.named_metrics.items():
        if metric.reduce not in _REDUCTIONS:
            raise _mistake(build, f"the metric {name!r} must be reduced by one of {', '.join(_REDUCTIONS)}")


def _expect(name: str, function: Any, result: Any, shape: tuple[int, ...]) -> None:
    found = "None" if result is None else jnp.shape(jnp.asarray(result))
    if found != shape:
        wanted = f"shape {shape}" if shape else "a single number"
        raise _mistake(function, f"`{name}` must return {wanted}, and returns {'shape ' * (found != 'None')}{found}")


def _expect_same(name: str, function: Any, before: Any, after: Any) -> None:
    outlines = [
        jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", each) for each in (before, after)
    ]
    if outlines[0] != outlines[1]:
        raise _mistake(function, f"`{name}` must keep the shapes that `init` gives, {outlines[0]}, not {outlines[1]}")


def _trace_system(system: System, x: jax.Array, u: jax.Array) -> None:
    _expect("dynamics", system.dynamics, system.dynamics(x, u), x.shape)
    _expect("cost", system.cost, system.cost(x, u), ())
    for name in ("final_cost", "at_goal", "clearance", "collides", "distance"):
        if function := getattr(system, name):
            _expect(name, function, function(x), ())
    for name, metric in system.named_metrics.items():
        _expect(name, metric.value, metric.value(x, u), ())


def _trace_controller(build: Callable[..., Any], settings: Mapping[str, Any], system: System, zero: jax.Array) -> None:
    controller, size = build_from(build, settings, system), system.control_size
    _check_type(controller, Controller, build)
    memory, x = controller.init(), jnp.full(system.state_size, zero)
    decision = controller.step(memory, x, jnp.eye(size) + zero, jnp.full(controller.noise_shape, zero))
    _check_type(decision, Decision, controller.step)
    _expect("step's control", controller.step, decision.control, (size,))
    _expect_same("step", controller.step, memory, decision.memory)


def _trace_estimator(build: Callable[..., Any], settings: Mapping[str, Any], system: System, zero: jax.Array) -> None:
    size = system.disturbance_size
    estimator = build_from(build, settings, system.cells, size)
    _check_type(estimator, Estimator, build)
    state, index = estimator.init(), zero.astype(jnp.int32)
    _expect_same("update", estimator.update, state, estimator.update(state, index, jnp.full(size, zero), index))
    _expect("covariance", estimator.covariance, estimator.covariance(state, index), (size, size))


def trace_plugins(builders: Builders, outline: Hashable, operands: Operands) -> None:
    """Calls every function of the three plug-ins on traced values, and checks the shapes of the results."""

    def trace(operands: Operands, zero: jax.Array) -> None:
        settings = join(outline, operands)
        system = build_system(builders.system, settings["environment"])
        _trace_system(system, jnp.full(system.state_size, zero), jnp.full(system.control_size, zero))
        if "controller" in settings:
            _trace_controller(builders.controller, settings["controller"], system, zero)
        _trace_estimator(builders.estimator, settings["estimator"], system, zero)

    jax.eval_shape(trace, operands, np.float32(0))


@functools.lru_cache(maxsize=256)
def _start_probe(build: Callable[..., System], outline: Hashable) -> Callable[[Operands], Any]:
    def probe(operands: Operands) -> tuple[jax.Array, ...]:
        system = build_system(build, join(outline, operands))
        start, u = jnp.asarray(system.start), system.limits.mean(axis=1)
        spread = jnp.broadcast_to(jnp.asarray(system.start_spread), start.shape)
        # The middle, edges and corners of a random start, over the cell coordinates.
        signs = np.zeros((3 ** len(system.cell_coordinates), len(start)), np.float32)
        signs[:, list(system.cell_coordinates)] = list(
            itertools.product((0, -1, 1), repeat=len(system.cell_coordinates))
        )
        reached = system.step(start, u)
        hits = jax.vmap(system.has_collided)(start + signs * spread)
        return hits, reached, jnp.asarray(system.cost(reached, u)), system.disturbance_gain(start)

    return jax.jit(probe)


def check_start(build: Callable[..., System], system: System, outline: Hashable, operands: Operands) -> None:
    """`outline` and `operands` are those of the environment alone."""
    hits, reached, cost, gain = map(np.asarray, _start_probe(build, outline)(operands))
    for name, value in (("dynamics", reached), ("cost", cost)):
        if not np.isfinite(value).all():
            raise _mistake(getattr(system, name), f"`{name}` is not finite at the start: {value.tolist()}")
    if not np.isfinite(gain).all() or np.linalg.matrix_rank(gain) < gain.shape[1]:
        cause = "the disturbance's components do not move the state independently at the start"
        raise _mistake(build, f"{cause}. Give System a `disturbance` matrix with independent columns")
    if hits.any():
        where = "is inside an obstacle or a wall" if hits[0] else "can be drawn inside an obstacle or a wall"
        raise Invalid(Problem(("environment", "start"), f"{where}. Move the start, or the obstacle."))
