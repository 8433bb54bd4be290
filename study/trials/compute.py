"""From a point's settings to its trials' results. This is all that a worker does."""

import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from mppilab.control.estimators.kernels import KERNELS, visit_probabilities
from mppilab.control.policy import COVARIANCES
from mppilab.control.program import Program, shared_slots
from mppilab.control.protocols.base import Builders
from mppilab.control.stream import FIRST_BURN_IN_TRIAL, seed_words
from mppilab.control.tuned.operands import Operands, split
from mppilab.study.description import Group, Settings
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec.files.noise_fields import read_field
from mppilab.study.trials.plugins import builders_of, with_paths
from mppilab.study.variables import extent

NEVER = 2**31 - 1
_PROGRAMS_KEPT = 8  # each holds tens of megabytes of machine code and compiler state

_programs: dict[Hashable, Program] = {}
_burn_ins: dict[Hashable, np.ndarray] = {}


def _fed(section: Settings, *names: str) -> dict[str, Any]:
    """Marks whole numbers that shape no array, so that sweeping them compiles nothing."""
    return {**section, **{name: np.int32(section[name]) for name in names}}


def prepared_noise(noise: Settings, axes: int, size: int, files: HeldFiles) -> dict[str, Any]:
    noise = dict(noise)
    if name := noise.pop("file"):
        noise["measured"] = read_field(name, files[name], axes, size)
    if drift := noise.get("drift"):
        noise["drift"] = {**_fed(drift, "start", "end"), "to": prepared_noise(drift["to"], axes, size, files)}
    return noise


def prepared_environment(environment: Settings, size: int, files: HeldFiles) -> dict[str, Any]:
    noise = prepared_noise(environment["noise"], len(environment["grid"]), size, files)
    return {**_fed(with_paths(environment, files), "max_steps"), "noise": noise}


def prepared(settings: Settings, files: HeldFiles, halt: int = NEVER) -> dict[str, Any]:
    """The settings as a protocol takes them. The trial stands still after `halt` steps."""
    controller = with_paths(settings["controller"], files)
    controller["covariance"] = np.int32(COVARIANCES.index(controller["covariance"]))
    estimator = with_paths(settings["estimator"], files)
    del estimator["burn_in_trials"]
    if estimator["rule"] == "diffusion":
        estimator["kernel"] = np.int32(KERNELS.index(estimator["kernel"]))
    ready = {
        **{key: value for key, value in settings.items() if key not in ("files", "system")},
        "seed": seed_words(settings["seed"]),
        "halt": np.int32(halt),
        "environment": prepared_environment(settings["environment"], settings["system"]["disturbance_size"], files),
        "controller": controller,
        "estimator": estimator,
        "plant": {**settings["plant"], "parameters": with_paths(settings["plant"]["parameters"], files)},
    }
    if settings["protocol"] == "calibration":
        ready["route"] = _fed(settings["route"], "dwell", "passes", "steps")
        ready["record"] = {**_fed(settings["record"], "every"), "points": extent(settings, "step")}
        del ready["controller"]
    return ready


def sharing_groups(points: Iterable[tuple[int, Settings]], files: HeldFiles) -> list[Group]:
    """Numbered points, in groups that one program runs on one draw of each trial's noise."""
    programs: dict[Hashable, int] = {}
    alike: dict[tuple[int, int], list[int]] = {}
    slots = 1
    for number, settings in points:
        program = programs.setdefault(split(prepared(settings, files))[0], len(programs))
        alike.setdefault((program, settings["seed"]), []).append(number)
        slots = shared_slots(settings["protocol"])
    return [
        Group(program, tuple(numbers[i : i + slots]))
        for (program, _), numbers in alike.items()
        for i in range(0, len(numbers), slots)
    ]


def _program(builders: Builders, outline: Hashable, example: Operands, device_bytes: int | None) -> Program:
    identity = builders, outline, device_bytes
    _programs[identity] = (
        _programs.pop(identity) if identity in _programs else Program(builders, outline, example, device_bytes)
    )
    if len(_programs) > _PROGRAMS_KEPT:
        del _programs[next(iter(_programs))]
    return _programs[identity]


def program_for(
    points: Sequence[Settings], files: HeldFiles, device_bytes: int | None = None, halt: int = NEVER
) -> tuple[Program, list[Operands]]:
    """The program of one sharing group, and the numbers of each of its points."""
    parts = []
    for settings in points:
        ready = prepared(settings, files, halt)
        if settings["estimator"]["visits"] == "burn_in":
            ready["estimator"]["visit_probabilities"] = burn_in(settings, files, device_bytes)
        parts.append(split(ready))
    return _program(builders_of(points[0], files), *parts[0], device_bytes), [operands for _, operands in parts]


def compute(
    points: Sequence[Settings], files: HeldFiles, first: int, count: int, device_bytes: int | None = None
) -> dict[str, np.ndarray]:
    """Every result of `count` trials of one sharing group, as (points, count, ...)."""
    program, operands = program_for(points, files, device_bytes)
    return program.run(operands, first, count)


def burn_in(settings: Settings, files: HeldFiles, device_bytes: int | None = None) -> np.ndarray:
    """p_s, from trials of the point's route or of its fixed controller, on random numbers of their own."""
    estimator = settings["estimator"]
    # The estimator cannot change where these trials go, so all estimators share one burn-in.
    passive = {"rule": "running_mean", "visits": "uniform", "burn_in_trials": 1}
    scout = {**settings, "controller": {**settings["controller"], "covariance": "fixed"}, "estimator": passive}
    if settings["protocol"] == "calibration":
        scout["record"] = {"every": NEVER}
    else:
        scout |= {"protocol": "learning", "learning": {"episodes": 1, "penalty_weight": 0.0, "psi": 0.0}}
    identity = json.dumps(scout, sort_keys=True), estimator["burn_in_trials"], device_bytes
    if identity not in _burn_ins:
        visits = compute([scout], files, FIRST_BURN_IN_TRIAL, estimator["burn_in_trials"], device_bytes)["visits"]
        _burn_ins[identity] = visits[0].sum(axis=0).ravel()
    return visit_probabilities(_burn_ins[identity], estimator["visit_floor"])


def burn_ins(points: Sequence[Settings], files: HeldFiles) -> list[np.ndarray]:
    return [burn_in(settings, files) for settings in points]
