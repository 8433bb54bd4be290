"""The metrics that a command was asked for, or would show unasked."""

from collections.abc import Sequence

from mppilab.analysis.methods import Metric, with_methods
from mppilab.study.description import Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of, usual_of


def default_metrics(study: Study) -> list[str]:
    usual = usual_of(study)
    return [*usual.table, *catalogue_of(study).own_names, f"{usual.failure}_rate"]


def find_metrics(study: Study, names: Sequence[str], clustered: bool = False) -> list[Metric]:
    """Where pooled points are `clustered` by their noise, only rates and means are defined, and `all` gives those."""
    catalogue = catalogue_of(study)
    listed = [name.strip() for each in ([names] if isinstance(names, str) else names) for name in each.split(",")]
    chosen = dict.fromkeys(name for each in listed for name in (catalogue.bases if each == "all" else [each]))
    found = [catalogue.find(name) for name in chosen]
    if refused := [each.name for each in found if clustered and not each.is_mean and each.name in listed]:
        raise InputError(
            f"{refused[0]} cannot be pooled over points that differ in more than their seed. Pool a rate or a mean, "
            "or only over seed."
        )
    return [with_methods(each, clustered) for each in found if each.is_mean or not clustered]


def usual_metrics(study: Study, names: Sequence[str], clustered: bool) -> list[Metric]:
    """Those of the names that are defined, for a user who chose none."""
    return find_metrics(
        study, [name for name in names if catalogue_of(study).find(name).is_mean or not clustered], clustered
    )


def better_direction(study: Study, name: str, told: str | None = None) -> str | None:
    """Whether a metric's min or its max is better. None where that depends on the task, as it does for `steps`."""
    if told is None:
        return catalogue_of(study).find(name).better
    if (direction := str(told).strip().lower()) not in ("min", "max"):
        raise InputError(f"the direction is min or max, not {told!r}.")
    return direction
