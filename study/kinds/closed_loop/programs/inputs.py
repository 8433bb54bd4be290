"""A point's settings in the form that a compiled trial takes. Nothing else reshapes them.

Whatever need not shape the program becomes a float or an array, so that sweeping it compiles nothing.
"""

import typing
from typing import Any

import numpy as np

from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.control.draws import PER_TRIAL
from mppilab.control.engines.changes import SCALES, as_slots
from mppilab.control.parameters import BY_POSITION, annotations_of
from mppilab.control.policy import COVARIANCES
from mppilab.control.protocols.base import DRAWN, SYSTEM_KEYS, YIELDING_KEYS
from mppilab.control.stream import seed_words
from mppilab.control.tuned.operands import Compiled
from mppilab.study.description import SELECTORS, Settings
from mppilab.study.files.copies import with_paths
from mppilab.study.files.noise_fields import read_field
from mppilab.study.held_files import HeldFiles
from mppilab.study.variables import extent

NEVER = 2**31 - 1

_FEWEST_COMMANDS_KEPT = 8  # so that the usual delays share a program with none
_LARGEST_FED = 4096  # numbers of a measured field; each point of a group gets its own copy of what is fed


def _fed(section: Settings, *names: str) -> dict[str, Any]:
    """Marks whole numbers that shape no array."""
    return {**section, **{name: np.int32(section[name]) for name in names}}


def prepared_noise(noise: Settings, axes: int, size: int, files: HeldFiles) -> dict[str, Any]:
    noise = dict(noise)
    if name := noise.pop("file"):
        field = read_field(name, files[name], axes, size)
        noise["measured"] = field if field.size <= _LARGEST_FED else Compiled((files.digests[name], field.shape), field)
    if drift := noise.get("drift"):
        noise["drift"] = {**_fed(drift, "start", "end"), "to": prepared_noise(drift["to"], axes, size, files)}
    return noise


def prepared_environment(environment: Settings, system: Settings, files: HeldFiles) -> dict[str, Any]:
    """`system` is the section of facts about it."""
    size = system["disturbance_size"]
    noise = prepared_noise(environment["noise"], len(environment["grid"]), size, files)
    noise |= {"mean": noise["mean"] or [0.0] * size} | dict.fromkeys(system.get("drawn_noise", ()), DRAWN)
    return {**_fed(with_paths(environment, files), "max_steps"), "noise": noise}


def _plant(plant: Settings, environment: Settings, files: HeldFiles) -> dict[str, Any]:
    """It has its own copy of every parameter, so that one at the model's value needs no other program."""
    others = (
        "base",
        PER_TRIAL,
        *SYSTEM_KEYS,
        *YIELDING_KEYS,
        *(key.partition(".")[0] for key in environment.get(PER_TRIAL, ())),
    )
    given = plant["parameters"]
    draws = {key: law for key, law in given.items() if isinstance(law, dict) and not isinstance(environment[key], dict)}
    parameters = {key: value for key, value in environment.items() if key not in others} | given
    parameters |= {key: environment[key] for key in draws} | {PER_TRIAL: draws}
    ready = _fed(plant, "delay", "substeps") | {"parameters": with_paths(parameters, files)}
    if plant["substeps"] == 1:
        del ready["substeps"]
    return ready | {"commands_kept": max(1 << plant["delay"].bit_length(), _FEWEST_COMMANDS_KEPT)}


def _plug_in(settings: Settings, section: str, files: HeldFiles) -> dict[str, Any]:
    ready, name = with_paths(settings[section], files), settings[section][SELECTORS[section]]
    for key, hint in annotations_of(bundled_builder(section, name)).items() if name in BUNDLED[section] else ():
        if BY_POSITION in getattr(hint, "__metadata__", ()):
            ready[key] = np.int32(typing.get_args(hint.__origin__).index(ready[key]))
    return ready


def prepared(
    settings: Settings, files: HeldFiles, halt: int = NEVER, visits: np.ndarray | None = None
) -> dict[str, Any]:
    """The trial stands still after `halt` steps. `visits` are the probabilities that a burn-in found."""
    controller, estimator = (_plug_in(settings, section, files) for section in ("controller", "estimator"))
    controller["covariance"] = np.int32(COVARIANCES.index(controller["covariance"]))
    del estimator["burn_in_trials"]
    ready = {
        **{key: value for key, value in settings.items() if key not in ("files", "system", "tune")},
        "seed": seed_words(settings["seed"]),
        "halt": np.int32(halt),
        "environment": prepared_environment(settings["environment"], settings["system"], files),
        "controller": controller,
        "estimator": estimator | ({} if visits is None else {"visit_probabilities": visits}),
        "plant": _plant(settings["plant"], settings["environment"], files),
    }
    if "engine" in settings["system"]:
        plant = {key: value for key, value in ready["plant"].items() if key not in SCALES}
        ready["plant"] = _fed(plant | {"substeps": settings["plant"]["substeps"]}, "substeps")
        ready["plant"]["factors"] = as_slots(settings["plant"])
        # A residual is one more copy of the engine to compile, and a GPU would run it for every lane.
        ready["adapts"] = settings["controller"]["covariance"] == "adaptive"
    if names := settings["system"].get("controller_metrics"):
        ready["controller_metrics"] = names
    if settings["protocol"] == "calibration":
        ready["route"] = _fed(settings["route"], "dwell", "passes", "steps")
        ready["record"] = {**_fed(settings["record"], "every"), "points": extent(settings, "step")}
        del ready["controller"]
    return ready
