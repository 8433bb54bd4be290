"""The metrics that a command was asked for, or would show unasked."""

import re
from collections.abc import Sequence
from dataclasses import replace

from mppilab.analysis.methods import Metric, with_methods
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of, clock_of, usual_of
from mppilab.study.metrics.spec import MetricSpec

Compared = Sequence[Sequence[Point]]  # the points of each group are compared with one another, or pooled


def default_metrics(study: Study, points: Sequence[Point] = ()) -> list[str]:
    usual = usual_of(study, points)
    return [*usual.table, *catalogue_of(study).own_names, f"{usual.failure}_rate", *decided_metrics(study)]


def decided_metrics(study: Study) -> list[str]:
    """The names of the metrics that the study's question asks about."""
    return study.question.metrics if study.question else []


def is_compared_by(study: Study, name: str) -> bool:
    """Whether the study's question compares its points by this metric, in whatever order its suffixes come."""
    if study.question is None or study.question.require:
        return False
    asked, decided = (replace(catalogue_of(study).find(each), name="") for each in (name, study.question.metric))
    return asked == decided


def comparable_name(study: Study, name: str, compared: Compared) -> str:
    """The metric's name, or that of its form in seconds if it counts steps and the points' steps differ in length."""
    if catalogue_of(study).find(name).units != "step":
        return name
    if all(len({clock_of(point.settings).step_seconds for point in group}) < 2 for group in compared):
        return name
    return name.replace("steps", "seconds", 1) if re.match("steps($|_if_)", name) else f"{name}_seconds"


def find_metrics(study: Study, names: Sequence[str], clustered: bool = False, compared: Compared = ()) -> list[Metric]:
    """The metrics of these names, which may hold commas or be `all`. Raises InputError for one that is undefined.

    Where pooled points are `clustered` by their noise, only rates and means are defined, and `all` gives those.
    """
    catalogue = catalogue_of(study)
    listed = [name.strip() for each in ([names] if isinstance(names, str) else names) for name in each.split(",")]
    for name in (each for each in listed if each != "all"):
        if clustered and not catalogue.find(name).is_mean:
            raise InputError(
                f"{name} cannot be pooled over points that differ in more than their seed. Pool a rate or a mean, "
                "or only over seed."
            )
        if (in_seconds := comparable_name(study, name, compared)) != name:
            raise InputError(f"{name} counts steps, and these points' steps differ in length. Use {in_seconds}.")
    chosen = [name for each in listed for name in (catalogue.bases if each == "all" else [each])]
    return usual_metrics(study, chosen, clustered, compared)


def usual_metrics(study: Study, names: Sequence[str], clustered: bool, compared: Compared = ()) -> list[Metric]:
    """As `find_metrics`, for a user who chose none.

    It skips what is undefined, and uses units that the points share.
    """
    found = map(catalogue_of(study).find, dict.fromkeys(comparable_name(study, name, compared) for name in names))
    return [with_methods(each, clustered) for each in found if each.is_mean or not clustered]


def better_direction(study: Study, name: str, told: str | None = None, points: Sequence[Point] = ()) -> str | None:
    """Whether a metric's min or its max is better: as told, as decided or tuned for, or by its nature.

    None where that depends on the task, as it does for `steps`, or where the points were tuned both ways.
    """
    if told is not None:
        if (direction := str(told).strip().lower()) not in ("min", "max"):
            raise InputError(f"the direction is min or max, not {told!r}.")
        return direction
    if study.question and study.question.direction and is_compared_by(study, name):
        return study.question.direction
    catalogue = catalogue_of(study)

    def in_steps(name: str) -> MetricSpec:
        return replace(catalogue.find(name), name="", in_seconds=False, units="")

    aims = {point.settings.tuning[:2] for point in points if point.settings.is_tuned}
    asked = {aim for metric, aim in aims if catalogue.has_base_of(metric) and in_steps(metric) == in_steps(name)}
    if not asked:
        return catalogue.find(name).better
    return asked.pop() if len(asked) == 1 else None
