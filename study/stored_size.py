"""How much a study will store."""

import math

from mppilab.study import limits
from mppilab.study.description import Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import ticks_of
from mppilab.study.variables import COMPUTED_BY, DONE, Ticks, joint_coordinate, trial_bytes


def _inner_dims(study: Study) -> set[str]:
    return {dim for variable in study.results_and_draws for dim in variable.dims}


def _ticks(study: Study, dim: str) -> set[Ticks]:
    return {ticks_of(study, point.settings, dim) for point in study.points}


def stored_bytes(study: Study) -> int:
    """The store's size before compression, with every point at the study's largest count of trials."""
    sizes = {dim: len(joint_coordinate(_ticks(study, dim))) for dim in _inner_dims(study)}
    slots = math.prod(len(axis.labels) for axis in study.axes) * study.trials
    return slots * trial_bytes((*study.results_and_draws, DONE, COMPUTED_BY), sizes)


def one_trial_bytes(study: Study) -> int:
    sizes = {dim: max(each.size for each in _ticks(study, dim)) for dim in _inner_dims(study)}
    return trial_bytes(study.results_and_draws, sizes)


def check_size(study: Study) -> None:
    if (size := one_trial_bytes(study)) > limits.TRIAL_RESULT_BYTES:
        raise InputError(
            f"one trial would store {limits.in_units(size)}, and the limit is "
            f"{limits.in_units(limits.TRIAL_RESULT_BYTES)}. Raise record.every, or use fewer episodes or cells."
        )
    if (count := math.prod(len(axis.labels) for axis in study.axes)) > limits.POINTS:
        raise InputError(f"the study would have {count:,} points, and the limit is {limits.POINTS:,}. Split it.")
    if (size := stored_bytes(study)) > limits.STORED_BYTES:
        raise InputError(
            f"the study would store {limits.in_units(size)}, and the limit is {limits.in_units(limits.STORED_BYTES)}. "
            "Use fewer trials or points, raise record.every, or split it."
        )
