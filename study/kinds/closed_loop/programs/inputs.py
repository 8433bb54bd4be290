"""A point's settings in the form that a compiled trial takes. Nothing else reshapes them.

Whatever need not shape the program becomes a float or an array, so that sweeping it compiles nothing.
"""

import typing
from typing import Any

import numpy as np

from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.control.engines.changes import SCALES, as_slots, factors_of
from mppilab.control.keys import DRAWN, PER_TRIAL, SYSTEM_KEYS, UNCORRECTED, YIELDING_KEYS
from mppilab.control.parameters import BY_POSITION, annotations_of
from mppilab.control.policy import COVARIANCES
from mppilab.control.stream_core import seed_words
from mppilab.control.tuned.operands import Compiled
from mppilab.study.files.copies import with_paths
from mppilab.study.files.noise_fields import read_field
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.builders import find_builder, has_own_key
from mppilab.study.kinds.closed_loop.settings import NEVER, PLUG_INS, Keys, LoopSettings, SystemFacts, fed

_FEWEST_COMMANDS_KEPT = 8  # so that the usual delays share a program with none
_LARGEST_FED = 4096  # numbers of a measured field; each point of a group gets its own copy of what is fed


def prepared_noise(noise: Keys, axes: int, size: int, files: HeldFiles) -> dict[str, Any]:
    noise = dict(noise)
    if name := noise.pop("file"):
        field = read_field(name, files[name], axes, size)
        noise["measured"] = field if field.size <= _LARGEST_FED else Compiled((files.digests[name], field.shape), field)
    if drift := noise.get("drift"):
        noise["drift"] = {**fed(drift, "start", "end"), "to": prepared_noise(drift["to"], axes, size, files)}
    return noise


def prepared_environment(environment: Keys, system: SystemFacts, files: HeldFiles) -> dict[str, Any]:
    size = system.disturbance_size
    noise = prepared_noise(environment["noise"], len(environment["grid"]), size, files)
    noise |= {"mean": noise["mean"] or [0.0] * size} | dict.fromkeys(system.drawn_noise, DRAWN)
    return {**fed(with_paths(environment, files), "max_steps"), "noise": noise}


def _commands_kept(delay: int) -> int:
    return max(1 << delay.bit_length(), _FEWEST_COMMANDS_KEPT)


def _shared_key(settings: LoopSettings, files: HeldFiles, name: str) -> Any:
    """`controller.delay` or `controller.models`, or None where it is unset or the controller's own parameter."""
    if not (value := settings.controller.keys.get(name)):
        return None
    return None if has_own_key(find_builder("controller", settings.controller.kind, files), name) else value


def _with_laws_apart(parameters: Keys, model: Keys) -> dict[str, Any]:
    """The parameters as `with_draws` takes them: the planner's value in each draw's place, and the laws beside."""
    laws = {key: law for key, law in parameters.items() if isinstance(law, dict) and not isinstance(model[key], dict)}
    return {**parameters, **{key: model[key] for key in laws}, PER_TRIAL: laws}


def _models(models: Keys, settings: LoopSettings) -> dict[str, Any]:
    parameters = _with_laws_apart(models["parameters"], settings.environment.keys)
    ready = {"count": models["count"], "risk": models["risk"], "parameters": parameters}
    return ready | {"factors": as_slots(models)} if factors_of(models) else ready


def _plant(settings: LoopSettings, files: HeldFiles) -> dict[str, Any]:
    """The plant's inputs.

    It gets its own copy of every parameter, so that one at the model's value needs no other program.
    """
    plant, model = settings.plant, settings.environment.keys
    drawn = (key.partition(".")[0] for key in settings.environment.draws)
    others = ("base", PER_TRIAL, *SYSTEM_KEYS, *YIELDING_KEYS, *drawn)
    parameters = {key: value for key, value in model.items() if key not in others}
    parameters |= _with_laws_apart(plant.parameters, model)
    ready = {key: value for key, value in fed(plant.keys, "delay", "substeps").items() if key not in SCALES}
    if settings.system.engine:
        ready["factors"] = as_slots(plant.keys)
    elif plant.substeps == 1:
        del ready["substeps"]
    return ready | {"parameters": with_paths(parameters, files), "commands_kept": _commands_kept(plant.delay)}


def _plug_in(section: str, keys: Keys, files: HeldFiles) -> dict[str, Any]:
    ready, name = with_paths(keys, files), keys[PLUG_INS[section]]
    for key, hint in annotations_of(bundled_builder(section, name)).items() if name in BUNDLED[section] else ():
        if BY_POSITION in getattr(hint, "__metadata__", ()):
            ready[key] = np.int32(typing.get_args(hint.__origin__).index(ready[key]))
    return ready


def _rules(settings: LoopSettings) -> dict[str, bool]:
    """The mark for an older store's rules, if they could change this point's trials.

    Where they cannot, an older store shares its programs with a new one.
    """
    may_differ = settings.system.engine or settings.has_files or settings.plant.substeps > 1
    return {UNCORRECTED: True} if settings.system.uncorrected and may_differ else {}


def prepared_world(settings: LoopSettings, files: HeldFiles) -> dict[str, Any]:
    """The inputs on which the system and the plant depend: the seed, the environment and the plant."""
    return {
        "seed": seed_words(settings.seed),
        "environment": prepared_environment(settings.environment.keys, settings.system, files) | _rules(settings),
        "plant": _plant(settings, files),
    }


def prepared(
    settings: LoopSettings, files: HeldFiles, halt: int = NEVER, visits: np.ndarray | None = None
) -> dict[str, Any]:
    """All of a point's inputs to its compiled trial.

    The trial stops after `halt` steps. `visits` are the probabilities that a burn-in found.
    """
    estimator = _plug_in("estimator", settings.estimator.keys, files)
    del estimator["burn_in_trials"]
    ready = {
        "protocol": settings.protocol,
        "halt": np.int32(halt),
        "estimator": estimator | ({} if visits is None else {"visit_probabilities": visits}),
        **prepared_world(settings, files),
        **settings.own_inputs(),
    }
    if settings.is_steered:
        source = np.int32(COVARIANCES.index(settings.controller.covariance))
        keys = settings.controller.keys
        if settings.system.plain_python:
            keys = {key: keys[key] for key in ("kind", "fixed_std", "exploration")} | {"rollout": "plain"}
        ready["controller"] = _plug_in("controller", keys, files) | {"covariance": source}
        if delay := _shared_key(settings, files, "delay"):
            ready["controller"].pop("delay", None)
            ready["delay"], ready["plant"]["commands_kept"] = (
                np.int32(delay),
                _commands_kept(max(delay, settings.plant.delay)),
            )
        if models := _shared_key(settings, files, "models"):
            ready["controller"].pop("models", None)
            ready["models"] = _models(models, settings)
    if settings.system.engine:
        # A residual is one more copy of the engine to compile, and a GPU would run it for every lane.
        ready["adapts"] = settings.controller.covariance == "adaptive"
    if names := settings.system.controller_metrics:
        ready["controller_metrics"] = names
    return ready
