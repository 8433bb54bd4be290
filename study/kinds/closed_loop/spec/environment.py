"""Merges the `environment` section with its system's own defaults."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from mppilab.control.draws import with_draws
from mppilab.control.keys import DRAWN, PER_TRIAL
from mppilab.control.protocols.base import as_built, system_keys
from mppilab.control.stream_core import Purpose, seed_words
from mppilab.control.system import System
from mppilab.control.tuned.varying_elements import Reach
from mppilab.study.errors import InputError
from mppilab.study.files.copies import tidy
from mppilab.study.keys.json_data import plain
from mppilab.study.keys.problems import Invalid, Problem
from mppilab.study.keys.validation import validated
from mppilab.study.kinds.closed_loop.spec import schema

_PASSED_ON = ("start", "start_spread", "arena", "max_steps")  # the others change their form when resolved
_LEVELS = {"std", "covariance", "file"}
# Of the keys that every environment has, these may differ between trials.
DRAWABLE = ("start", "start_spread", "nominal_control", "noise")


def _noise_over(default: dict[str, Any], written: Any) -> Any:
    """Merges the spec's noise with the system's default.

    Noise that gives its own level replaces all of the default but its mean. Otherwise it changes single keys.
    """
    written = {"std": written} if type(written) in (int, float) else written
    if not isinstance(written, dict):
        return written
    noise = {key: value for key, value in default.items() if key == "mean" or not written.keys() & _LEVELS} | written
    if isinstance(noise.get("file"), str):
        noise = {**noise, "file": tidy(noise["file"])}
    if isinstance(drift := noise.get("drift"), dict) and "to" in drift:
        still = {key: value for key, value in noise.items() if key not in ("drift", "mean")}
        noise = {**noise, "drift": {**drift, "to": _noise_over(still, drift["to"])}}
    return noise


def _check_shared_parameters(build: Callable[..., Any], defaults: dict[str, Any]) -> None:
    """Raises InputError if a parameter of `build` has the name of a shared key, and another meaning."""
    for name, parameter in inspect.signature(build).parameters.items():
        if name in defaults and (name not in _PASSED_ON or plain(parameter.default) != defaults[name]):
            raise InputError(f"`{name}` is a key of every environment, so rename that parameter of {build.__name__}")


def _is_box(start: Any) -> bool:
    return isinstance(start, dict) and set(start) == {"low", "high"}


def over_defaults(system: System, build: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    defaults = {key: plain(getattr(system, key)) for key in system_keys(build)} | {"arena": plain(system.cells.arena)}
    _check_shared_parameters(build, defaults)
    merged = defaults | given
    merged["noise"] = _noise_over(defaults["noise"], given.get("noise", {}))
    if _is_box(merged["start"]):
        if "start_spread" in given:
            message = "cannot go with a `start` of low and high. Keep one, or give `start` as a state."
            raise Invalid(Problem(("environment", "start_spread"), message))
        corners = validated(schema.StartBox, merged["start"], ("environment", "start"))
        pairs = list(zip(corners["low"], corners["high"], strict=True))
        merged["start"] = [(low + high) / 2 for low, high in pairs]
        merged["start_spread"] = [(high - low) / 2 for low, high in pairs]
    return merged


def in_one_form(values: dict[str, Any], system: System, build: Callable[..., Any]) -> None:
    """Rewrites shorthands in `values` to their full form, so that equal meanings are equal settings."""

    def for_each(value: Any, count: int) -> list[Any]:
        return value if isinstance(value, list) else [value] * count

    values["grid"] = for_each(values["grid"], len(system.cell_coordinates))
    values["control_limits"] = [
        each if isinstance(each, list) else [0 - each, each] for each in values["control_limits"]
    ]
    if "nominal_control" in system_keys(build):
        values["nominal_control"] = for_each(values["nominal_control"], system.control_size)
    mean = for_each(values["noise"]["mean"] or 0.0, system.disturbance_size)
    values["noise"]["mean"] = None if mean == [0] * system.disturbance_size else mean


def leave_to_system(values: dict[str, Any], drawn: set[str], given: dict[str, Any], system: System) -> list[str]:
    """Marks what the system draws and the spec does not replace. Returns those keys of the noise.

    The noise keeps one trial's values, rounded, since readers of the store take a field from it.
    """
    noise = given.get("noise", {})
    stands_alone = not isinstance(noise, dict) or bool(noise.keys() & _LEVELS)
    of_noise = []
    for key in sorted(drawn - given.keys()):
        name, _, part = key.partition(".")
        if name not in DRAWABLE:
            raise InputError(f"`{name}` follows a draw, and must be the same in every trial. Give it a fixed value")
        if not part:
            values[name] = DRAWN
            if name == "start" and _is_box(system.start):
                values["start_spread"] = 0.0
        elif (part == "mean" or not stands_alone) and not (isinstance(noise, dict) and part in noise):
            of_noise.append(part)
            values["noise"][part] = jax.tree.map(
                lambda each: float(f"{each:.3g}") if isinstance(each, float) else each, values["noise"][part]
            )
    return of_noise


def drawn_by_system(build: Callable[..., Any], parameters: dict[str, Any], draws: dict[str, Any]) -> set[str]:
    """The keys, such as `start` or `noise.bumps`, whose defaults differ from trial to trial."""

    def defaults(trial: jax.Array) -> dict[str, Any]:
        seed: Any = seed_words(0)
        system = as_built(
            build, with_draws({**parameters, PER_TRIAL: draws}, seed, trial, Purpose.ENVIRONMENT), seed, trial
        )
        names = ("start", "start_spread", "nominal_control", "control_limits", "arena", "max_steps", "dt")
        values = {name: getattr(system, name) for name in names} | {f"noise.{k}": v for k, v in system.noise.items()}
        return {
            name: [each for each in jax.tree.leaves(value) if isinstance(each, jax.Array)]
            for name, value in values.items()
        }

    traced, shapes = jax.make_jaxpr(defaults, return_shape=True)(np.uint32(0))
    of_trial = Reach(traced).of_arguments
    varies = [not isinstance(each, Literal) and each in of_trial for each in traced.jaxpr.outvars]
    return {name for name, leaves in jax.tree.unflatten(jax.tree.structure(shapes), varies).items() if any(leaves)}
