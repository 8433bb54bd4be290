"""From a point's settings to its trials' results. This is all that a worker does."""

import functools
import json
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from mppilab.control.estimators.kernels import visit_probabilities
from mppilab.control.program import Program, shared_slots
from mppilab.control.protocols.base import Builders
from mppilab.control.stream import FIRST_BURN_IN_TRIAL
from mppilab.control.tuned.operands import Operands, split
from mppilab.study.description import Group, Settings
from mppilab.study.files.user_code import builders_of
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.inputs import NEVER, prepared
from mppilab.study.machine.stored_programs import compiled_once

_PROGRAMS_KEPT = 8  # each holds tens of megabytes of machine code and compiler state

_programs: dict[Hashable, Program] = {}
_burn_ins: dict[Hashable, np.ndarray] = {}


def sharing_groups(
    points: Iterable[tuple[int, Settings]], files: HeldFiles, programs: dict[Hashable, int] | None = None
) -> list[Group]:
    """Numbered points, in groups that one program runs on one draw of each trial's noise.

    Calls that are given the same `programs` number them alike.
    """
    programs = {} if programs is None else programs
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


def is_lasting(settings: Settings) -> bool:
    """Whether its outline tells its program from any other. With a user's file or an engine in it, it does not."""
    return not settings["files"] and "engine" not in settings["system"]


def _program(
    builders: Builders, outline: Hashable, example: Operands, device_bytes: int | None, lasting: bool
) -> Program:
    identity = builders, outline, device_bytes
    cache = functools.partial(compiled_once, (outline, device_bytes) if lasting else None)
    known = identity in _programs
    _programs[identity] = _programs.pop(identity) if known else Program(builders, outline, example, device_bytes, cache)
    if len(_programs) > _PROGRAMS_KEPT:
        del _programs[next(iter(_programs))]
    return _programs[identity]


def program_for(
    points: Sequence[Settings], files: HeldFiles, device_bytes: int | None = None, halt: int = NEVER
) -> tuple[Program, list[Operands]]:
    """The program of one sharing group, and the numbers of each of its points."""
    parts = []
    for settings in points:
        visits = burn_in(settings, files, device_bytes) if settings["estimator"]["visits"] == "burn_in" else None
        parts.append(split(prepared(settings, files, halt, visits)))
    program = _program(builders_of(points[0], files), *parts[0], device_bytes, is_lasting(points[0]))
    return program, [operands for _, operands in parts]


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
    passive = {"rule": None, "visits": "uniform", "burn_in_trials": 1}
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
