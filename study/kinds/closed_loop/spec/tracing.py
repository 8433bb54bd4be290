"""Runs a plug-in's code the way a worker will, and reports what fails at the author's own line."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control.clock import Moment, called, planning_at
from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.draws import with_draws
from mppilab.control.estimators.base import Estimator
from mppilab.control.parameters import build_from
from mppilab.control.protocols.base import Builders, Protocol, build_system
from mppilab.control.stream_core import Purpose
from mppilab.control.system import System
from mppilab.control.tuned.operands import Operands, join
from mppilab.study.errors import InputError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.keys.problems import Findings, Invalid
from mppilab.study.kinds.closed_loop.programs.compute import host_loop_for
from mppilab.study.kinds.closed_loop.results import is_metric_name
from mppilab.study.kinds.closed_loop.settings import LoopSettings

_REDUCTIONS = ("mean", "sum", "min", "max", "last")


@dataclass
class Traced(Findings):
    """What only running a point's code can tell."""

    controller_metrics: list[str] = field(default_factory=list)
    plant_metrics: dict[str, str] = field(default_factory=dict)  # their units, by name
    lacks: list[str] = field(default_factory=list)  # as SystemFacts has it


def lacking(world: System) -> list[str]:
    if world.at_goal is not None:
        return []
    return ["goal"] if world.collides or world.clearance else ["goal", "obstacles"]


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


def mistake_at(function: Any, message: str) -> InputError:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return InputError(f"{code.co_filename}:{code.co_firstlineno}: {message}" if code else message)


def _check_type(built: Any, kind: type, build: Callable[..., Any]) -> None:
    if not isinstance(built, kind):
        raise mistake_at(build, f"must return a mppilab.control.{kind.__name__}, not {type(built).__name__}")


def _check_metrics(system: System, build: Callable[..., Any]) -> None:
    for name, metric in system.named_metrics.items():
        if not is_metric_name(name):
            raise mistake_at(build, f"cannot name a metric {name!r}. Choose another plain name")
        if metric.reduce not in _REDUCTIONS:
            raise mistake_at(build, f"the metric {name!r} must be reduced by one of {', '.join(_REDUCTIONS)}")


def check_system(system: Any, build: Callable[..., Any]) -> None:
    """Checks the fields of a System that are data and not functions. Raises InputError at the line of `build`."""
    _check_type(system, System, build)
    if isinstance(system.start, Mapping) and (set(system.start) != {"low", "high"} or np.any(system.start_spread)):
        raise mistake_at(build, "a random `start` is {'low': [...], 'high': [...]}, without a `start_spread`")
    start = np.asarray(system.start["low"] if isinstance(system.start, Mapping) else system.start, float)
    coordinates = list(system.cell_coordinates)
    if start.ndim != 1 or not np.isfinite(start).all():
        raise mistake_at(build, f"`start` must be a list of finite numbers, and is {start.tolist()}")
    if np.isscalar(system.control_limits):
        raise mistake_at(build, "`control_limits` must be a list with one entry for each control")
    if not 1 <= len(set(coordinates)) == len(coordinates) <= 3 or not set(coordinates) <= set(range(len(start))):
        raise mistake_at(build, f"`cell_coordinates` must be one to three different indices below {len(start)}")
    if system.disturbance is not None and (np.ndim(system.disturbance) != 2 or len(system.disturbance) != len(start)):
        raise mistake_at(build, f"`disturbance` must be a matrix with {len(start)} rows, one for each state variable")
    shapes = {"to_control": (system.control_size, system.disturbance_size), "target": start.shape}
    for name, shape in shapes.items():
        if getattr(system, name) is not None and np.shape(getattr(system, name)) != shape:
            raise mistake_at(build, f"`{name}` must have shape {shape}, not {np.shape(getattr(system, name))}")
    if np.ndim(system.angles) != 1 or not set(np.asarray(system.angles).tolist()) <= set(range(len(start))):
        raise mistake_at(build, f"`angles` must be a list of indices below {len(start)}")
    if np.ndim(system.setpoints) != 1 or not set(np.ravel(system.setpoints)) <= set(range(system.control_size)):
        raise mistake_at(build, f"`setpoints` must be a list of indices below {system.control_size}")
    firsts = np.sort(np.ravel(system.quaternions))
    if not set(firsts.tolist()) <= set(range(len(start) - 3)) or (np.diff(firsts) < 4).any():
        raise mistake_at(build, "`quaternions` must list the index of each quaternion's first number, its w")
    for name, count in (("state_names", len(start)), ("control_names", system.control_size)):
        names = getattr(system, name)
        if names is not None and (isinstance(names, str) or [type(each) for each in names] != [str] * count):
            raise mistake_at(build, f"`{name}` must be a list of {count} strings")
    if np.shape(system.nominal_control) not in ((), (system.control_size,)):
        raise mistake_at(build, f"`nominal_control` must have one entry for each of the {system.control_size} controls")
    _check_metrics(system, build)


def _expect(name: str, function: Any, result: Any, shape: tuple[int, ...]) -> None:
    found = "None" if result is None else f"shape {jnp.shape(jnp.asarray(result))}"
    if found != f"shape {shape}":
        wanted = f"shape {shape}" if shape else "a single number"
        raise mistake_at(function, f"`{name}` must return {wanted}, and returns {found}")


def _expect_same(name: str, function: Any, before: Any, after: Any) -> None:
    outlines = [
        jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", each) for each in (before, after)
    ]
    if outlines[0] != outlines[1]:
        raise mistake_at(function, f"`{name}` must keep the shapes that `init` gives, {outlines[0]}, not {outlines[1]}")


def _trace_system(system: System, x: jax.Array, u: jax.Array, t: jax.Array) -> None:
    _expect("dynamics", system.dynamics, called(system.dynamics, x, u, t=t), x.shape)
    _expect("cost", system.cost, called(system.cost, x, u, t=t), ())
    for name in ("final_cost", "at_goal", "clearance", "collides", "distance"):
        if function := getattr(system, name):
            _expect(name, function, called(function, x, t=t), ())
    for name, metric in system.named_metrics.items():
        _expect(name, metric.value, called(metric.value, x, u, t=t), ())


def _metric_names(step: Any, metrics: Any, system: System) -> list[str]:
    if not isinstance(metrics, Mapping):
        raise mistake_at(step, "a Decision's `metrics` must map names to numbers, as in {'spread': 0.1}")
    for name, value in metrics.items():
        if not isinstance(name, str) or not is_metric_name(name):
            raise mistake_at(step, f"cannot name a metric {name!r}. Choose another plain name")
        if name in system.metrics:
            raise mistake_at(step, f"the system already has a metric {name!r}. Choose another name")
        _expect(name, step, value, ())
    return sorted(metrics)


def _trace_controller(
    build: Callable[..., Any], settings: Mapping[str, Any], system: System, zero: jax.Array
) -> list[str]:
    controller, size = build_from(build, settings, system), system.control_size
    _check_type(controller, Controller, build)
    memory, x = controller.init(), jnp.full(system.state_size, zero)
    with planning_at(Moment(zero, "plain")):  # the quickest to trace
        decision = controller.step(memory, x, jnp.eye(size) + zero, jnp.full(controller.noise_shape, zero))
    _check_type(decision, Decision, controller.step)
    _expect("step's control", controller.step, decision.control, (size,))
    _expect_same("step", controller.step, memory, decision.memory)
    return _metric_names(controller.step, decision.metrics, system)


def controller_metrics(build: Callable[..., Any], settings: Mapping[str, Any], system: System) -> list[str]:
    """The names of the controller's own metrics, which only its step can tell."""
    names: list[str] = []
    jax.eval_shape(lambda zero: names.extend(_trace_controller(build, settings, system, zero)), np.float32(0))
    return names


def _trace_estimator(build: Callable[..., Any], settings: Mapping[str, Any], system: System, zero: jax.Array) -> None:
    size = system.disturbance_size
    estimator = build_from(build, settings, system.cells, size)
    _check_type(estimator, Estimator, build)
    state, index = estimator.init(), zero.astype(jnp.int32)
    _expect_same("update", estimator.update, state, estimator.update(state, index, jnp.full(size, zero), index))
    _expect("covariance", estimator.covariance, estimator.covariance(state, index), (size, size))


def _trace_step(trial: Protocol, zero: jax.Array) -> None:
    leg = zero.astype(jnp.int32)
    state = trial.begin(trial.start(), leg)
    state = trial.step(state, trial.draw(leg, state.step))
    trial.record(state)
    trial.summary(state)


def trace_point(builders: Builders, outline: Hashable, operands: Operands, with_step: bool, found: Traced) -> None:
    """Calls all of a point's functions on traced values, checks the shapes of their results, and fills in `found`.

    Those are the functions of the planner's system, the plant, the controller and the estimator. `with_step` then
    traces a whole step as a worker will, which takes longer.
    """

    def trace(operands: Operands, zero: jax.Array) -> None:
        settings = join(outline, operands)
        seed, number = settings["seed"], zero.astype(jnp.uint32)
        environment = with_draws(settings["environment"], seed, number, Purpose.ENVIRONMENT)
        system = build_system(builders.system, environment, seed, number)
        x, u = jnp.full(system.state_size, zero), jnp.full(system.control_size, zero)
        _trace_system(system, x, u, zero)
        if "controller" in settings:
            found.controller_metrics = _trace_controller(builders.controller, settings["controller"], system, zero)
        _trace_estimator(builders.estimator, settings["estimator"], system, zero)
        trial = builders.trial(settings | {"controller_metrics": found.controller_metrics}, number)
        world = trial.plant.system
        _check_metrics(world, builders.system)
        for each in filter(None, (world, trial.plant.finer)):
            _trace_system(each, x, u, zero)
        if shared := sorted(world.metrics.keys() & found.controller_metrics):
            raise mistake_at(builders.controller, f"the plant already has a metric {shared[0]!r}. Choose another name")
        found.plant_metrics = {name: metric.units for name, metric in world.named_metrics.items()}
        found.lacks = lacking(world)
        if with_step:
            _trace_step(trial, zero)

    jax.eval_shape(trace, operands, np.float32(0))


def first_step(settings: LoopSettings, files: HeldFiles) -> None:
    """Checks a plain Python controller, which cannot be traced, by taking one real step."""
    with explained(files):
        loop, points = host_loop_for([settings], files, halt=1)
        loop.run(points, 0, 1)
