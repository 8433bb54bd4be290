"""What a study will cost, from timing each program's own steps on this machine."""

import statistics
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from mppilab.study.description import Group, Settings, Study
from mppilab.study.errors import MppilabError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Pace
from mppilab.study.kinds.registry import kind_of
from mppilab.study.machine.fresh_process import isolated

_MOST_TIMED = 4  # points of a program


def _paces(groups: Sequence[Sequence[Settings]], files: HeldFiles) -> list[Pace]:
    try:
        return [kind_of(points[0]).pace(points, files) for points in groups]
    except Exception as error:
        raise MppilabError(f"the trials cannot be timed here: {describe_failure(error, files)}") from None


def add_core_hours(frame: pd.DataFrame, study: Study, compiled: Study, groups: list[Group]) -> None:
    """Times each program, and adds `step_seconds` and `core_hours` to the frame of `check`.

    `compiled` has a point for each program that a point of the study may run. A tuned point, which may run several,
    gets their mean.
    """
    firsts = {group.program: group for group in reversed(groups)}
    timed = [[compiled.points[number].settings for number in group.points[:_MOST_TIMED]] for group in firsts.values()]
    paces = isolated("cpu", _paces, timed, study.files)
    pace_of, seconds = dict(zip(firsts, paces, strict=True)), defaultdict(list)
    for group in groups:
        for number in group.points:
            seconds[compiled.points[number].index].append(pace_of[group.program].step_seconds)
    frame["step_seconds"] = [statistics.fmean(seconds[point.index]) for point in study.points]
    trials = frame["trials"] + frame.attrs["tuning_trials"]
    frame["core_hours"] = frame["step_seconds"] * trials * frame["most_steps"] / 3600
    frame.attrs["compile_seconds"] = sum(pace.compile_seconds for pace in pace_of.values())
