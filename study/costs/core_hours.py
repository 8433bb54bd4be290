"""What a study will cost, from timing each program's own steps on this machine."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.study.description import Settings
from mppilab.study.errors import MppilabError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.trials.compute import program_for
from mppilab.study.trials.fresh_process import isolated
from mppilab.study.variables import total_steps

_SECONDS = 1.0  # that the last timed call must take
_MOST_GROWTH = 16


class Pace(NamedTuple):
    """Of processor time, which other work on the machine hardly lengthens."""

    step_seconds: float
    compile_seconds: float


def _pace(points: Sequence[Settings], files: HeldFiles) -> Pace:
    """Whole trials where they are quick, and else their first steps."""
    most, began = max(map(total_steps, points)), time.process_time()
    program_for(points, files, halt=1)[0].compile()
    compiling, steps = time.process_time() - began, 1
    while True:
        halt, trials = min(steps, most), -(-steps // most)
        program, operands = program_for(points, files, halt=halt)
        began = time.process_time()
        results = program.run(operands, 0, trials)
        if (taken := time.process_time() - began) >= _SECONDS and steps > 1:
            routes = trials * sum(min(halt, total_steps(each)) for each in points)
            return Pace(taken / int(np.sum(results.get("steps", routes))), compiling)
        steps = int(steps * np.clip(1.5 * _SECONDS / max(taken, 1e-6), 2, _MOST_GROWTH))


def _paces(groups: Sequence[Sequence[Settings]], files: HeldFiles) -> list[Pace]:
    try:
        return [_pace(points, files) for points in groups]
    except Exception as error:
        raise MppilabError(f"the trials cannot be timed here: {describe_failure(error, files)}") from None


def paces(groups: Sequence[Sequence[Settings]], files: HeldFiles) -> list[Pace]:
    """For groups of points that share a program, as a worker on a CPU would run them."""
    return isolated("cpu", _paces, groups, files)
