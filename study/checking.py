"""`check`: a spec's points and what they will cost, without storing any trial."""

import statistics
from collections import defaultdict
from dataclasses import replace

import pandas as pd

from mppilab.study.costs.core_hours import paces
from mppilab.study.costs.gpu_programs import gpu_needs
from mppilab.study.description import Group, Study
from mppilab.study.files.noise_fields import describe_field
from mppilab.study.kinds.closed_loop.paper_conditions import warn_of_failed_conditions
from mppilab.study.kinds.closed_loop.spec.consistency import noise_files
from mppilab.study.machine.gpu_targets import find_card
from mppilab.study.spec.load import load_study
from mppilab.study.spec.overrides import Overrides
from mppilab.study.spec.source import Spec
from mppilab.study.stored_size import stored_bytes
from mppilab.study.trials.compute import sharing_groups
from mppilab.study.tuning.space import distinct_programs
from mppilab.study.variables import total_steps

_MOST_TIMED = 4  # points of a program


def files_read(study: Study) -> list[str]:
    """A sentence for each noise file: its cells, their range, and the lines that were passed over."""
    environments = {id(point.settings["environment"]): point.settings["environment"] for point in study.points}
    fields = {
        (name, len(environment["grid"])): None
        for environment in environments.values()
        for _, name in noise_files(environment["noise"])
    }
    return [f"read {describe_field(name, study.files[name], coordinates)}" for name, coordinates in fields]


def _add_costs(frame: pd.DataFrame, study: Study, compiled: Study, groups: list[Group]) -> None:
    """`compiled` has a point for each program that a point of the study may run. Tuning's are taken at their mean."""
    firsts = {group.program: group for group in reversed(groups)}
    timed = [[compiled.points[number].settings for number in group.points[:_MOST_TIMED]] for group in firsts.values()]
    pace_of, seconds = dict(zip(firsts, paces(timed, study.files), strict=True)), defaultdict(list)
    for group in groups:
        for number in group.points:
            seconds[compiled.points[number].index].append(pace_of[group.program].step_seconds)
    frame["step_seconds"] = [statistics.fmean(seconds[point.index]) for point in study.points]
    trials = frame["trials"] + frame.attrs["tuning_trials"]
    frame["core_hours"] = frame["step_seconds"] * trials * frame["most_steps"] / 3600
    frame.attrs["compile_seconds"] = sum(pace.compile_seconds for pace in pace_of.values())


def check(
    spec: Spec,
    *,
    trials: int | None = None,
    overrides: Overrides = (),
    gpu: str | None = None,
    core_hours: bool = False,
) -> pd.DataFrame:
    """Raises InputError with every mistake, or returns a row for each point.

    The frame's `attrs` give the study's `name`, its `programs` to compile, its `stored_bytes` at most, each point's
    `tuning_trials`, and `files_read`, which says what each noise file was read as. `gpu` names a card to compile for;
    then `gpu` lists each program's first `point`, its `lanes`, its `bytes` of memory and its `compile_seconds`.

    `core_hours` times each program here. That adds the columns `step_seconds` and `core_hours`, which holds if every
    trial takes its most steps, and `compile_seconds` to `attrs`.
    """
    card = None if gpu is None else find_card(gpu)
    study = load_study(spec, trials=trials, overrides=overrides)
    warn_of_failed_conditions(study)
    variants = (replace(point, settings=each) for point in study.points for each in distinct_programs(point.settings))
    compiled = replace(study, points=tuple(variants))
    groups = sharing_groups(enumerate(point.settings for point in compiled.points), study.files)
    frame = pd.DataFrame(
        [
            {**study.labels(point), "trials": point.trials, "most_steps": total_steps(point.settings)}
            for point in study.points
        ]
    )
    frame.attrs.update(
        name=study.name,
        protocol=study.protocol,
        axes={axis.dim: axis.labels for axis in study.axes},
        capped=study.precision is not None,
        programs=len({group.program for group in groups}),
        stored_bytes=stored_bytes(study),
        files_read=files_read(study),
        tuning_trials=[point.settings.get("tune", {}).get("budget", 0) for point in study.points],
    )
    if core_hours:
        _add_costs(frame, study, compiled, groups)
    if card:
        numbers = {point.index: number for number, point in enumerate(study.points)}
        needs = [
            each | {"point": numbers[compiled.points[each["point"]].index]}
            for each in gpu_needs(compiled, groups, card)
        ]
        frame.attrs.update(card=card.name, card_bytes=card.usable_bytes, gpu=needs)
    return frame
