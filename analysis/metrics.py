"""A metric's name to what it measures."""

from collections.abc import Mapping, Sequence

from mppilab.analysis import methods
from mppilab.analysis.methods import Metric
from mppilab.analysis.samples import CROSSOVERS, Quantity, quantities
from mppilab.study.description import Study
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.closed_loop.results import RESERVED_NAMES
from mppilab.study.kinds.registry import kind_of
from mppilab.study.spec.metric_names import check_given, name_parts, statistic_of, usual_direction


def default_metrics(study: Study) -> list[str]:
    own = [each.name for each in study.variables if each.name not in RESERVED_NAMES]
    return [*kind_of(study).usual.table, *own, "diverged_rate"]


def _refined(name: str, quantity: Quantity, base: str, suffixes: Mapping[str, str], study: Study) -> Quantity:
    if "seconds" in suffixes:
        if quantity.units != "step":
            raise InputError(f"{name} is undefined, since {base} is not counted in steps.")
        quantity = quantity._replace(in_seconds=True)
    if "given" in suffixes:
        check_given(name, suffixes["given"], quantity.variables[0], study.variables)
        quantity = quantity._replace(given=suffixes["given"], follows_outcome=False)
    return quantity


def quantity_and_statistic(study: Study, name: str) -> tuple[Quantity, str, float]:
    """For a metric that sums up a number of each trial: that number, the statistic, and its level."""
    known = quantities(study)
    base, suffixes = name_parts(name, known)
    return _refined(name, known[base], base, suffixes, study), *statistic_of(name, suffixes.get("statistic", "mean"))


def _metric(name: str, study: Study, known: Mapping[str, Quantity], special: Sequence[str], clustered: bool) -> Metric:
    base, suffixes = name_parts(name, [*known, *special])
    if base in CROSSOVERS and base in special and set(suffixes) <= {"seconds"}:
        return methods.crossover(name, base, "seconds" in suffixes)
    if name in special:
        return methods.reduction_factor()
    if base not in known:
        raise InputError(f"this study has no metric {name!r}. {suggestion(name, [*known, *special])}")
    return methods.of_quantity(name, *quantity_and_statistic(study, name), clustered)


def find_metrics(study: Study, names: Sequence[str], clustered: bool = False) -> list[Metric]:
    """A quantity gives its mean, or with a suffix its _std, _median, quantile (_q90) or tail mean (_cvar90).

    _if_goal and the like keep the trials with that outcome, and _seconds converts steps. Where pooled points
    are `clustered` by their noise, only rates and means are defined, and `all` leaves out the others.
    """
    known, special = quantities(study), [*CROSSOVERS, "reduction_factor"] * (study.protocol == "calibration")
    listed = [name.strip() for each in ([names] if isinstance(names, str) else names) for name in each.split(",")]
    chosen = dict.fromkeys(name for each in listed for name in ([*known, *special] if each == "all" else [each]))
    found = [_metric(name, study, known, special, clustered) for name in chosen]
    if refused := [each.name for each in found if clustered and each.mean_of is None and each.name in listed]:
        raise InputError(
            f"{refused[0]} cannot be pooled over points that differ in more than their seed. Pool a rate or a mean, "
            "or only over seed."
        )
    return [each for each in found if each.mean_of or not clustered]


def usual_metrics(study: Study, names: Sequence[str], clustered: bool) -> list[Metric]:
    """Those of the names that are defined, for a user who chose none."""
    return find_metrics(
        study, [each.name for each in find_metrics(study, names) if each.mean_of or not clustered], clustered
    )


def better_direction(study: Study, name: str, told: str | None = None) -> str | None:
    """Whether a metric's min or its max is better. None where that depends on the task, as it does for `steps`."""
    if told is not None:
        if (direction := str(told).strip().lower()) not in ("min", "max"):
            raise InputError(f"the direction is min or max, not {told!r}.")
        return direction
    return usual_direction(name, [*quantities(study), *CROSSOVERS, "reduction_factor"], study.variables)
