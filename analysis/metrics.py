"""A metric's name to what it measures."""

import re
from collections.abc import Mapping, Sequence

from mppilab.analysis import methods
from mppilab.analysis.methods import Metric
from mppilab.analysis.samples import CROSSOVERS, Quantity, quantities
from mppilab.study.description import OUTCOMES, Study
from mppilab.study.errors import InputError
from mppilab.study.spec.problems import suggestion
from mppilab.study.variables import RESERVED_NAMES

_DEFAULTS = {
    "episode": ("terminal_cost", "terminal_cost_std", "goal_rate", "collision_rate", "timeout_rate"),
    "calibration": ("final_error", "reduction_factor", *CROSSOVERS, "trial_crossover"),
    "learning": ("reward", "final_reward", "final_error"),
}
_HIGHER_IS_BETTER = (
    "goal_rate",
    "min_clearance",
    "reward",
    "first_reward",
    "final_reward",
    "crossing_rate",
    "reduction_factor",
)
# A long episode is slow in a race and a success on a tightrope.
_EITHER_WAY = ("steps", "path_length", "timeout_rate", "effective_samples", "saturation")
_SUFFIX = re.compile(
    r"(?P<rest>.+)_(?:(?P<statistic>std|median|(?:q|cvar)\d{1,2}(?:\.\d+)?)|if_(?P<given>[a-z]+)|(?P<seconds>seconds))"
)


def default_metrics(study: Study) -> list[str]:
    own = [each.name for each in study.variables if each.name not in RESERVED_NAMES]
    return [*_DEFAULTS[study.protocol], *own, "diverged_rate"]


def _parts(name: str, bases: Sequence[str]) -> tuple[str, dict[str, str]]:
    """The base of a name, and its suffixes, which may come in any order."""
    suffixes: dict[str, str] = {}
    while name not in bases and (match := _SUFFIX.fullmatch(name)) and match.lastgroup not in (None, *suffixes):
        name, suffixes[str(match.lastgroup)] = match["rest"], match[str(match.lastgroup)]
    if name == "seconds" and name not in bases and "steps" in bases:
        return "steps", suffixes | {"seconds": name}
    return name, suffixes


def _statistic(name: str, suffix: str) -> tuple[str, float]:
    statistic = suffix.rstrip("0123456789.")
    percent = suffix.removeprefix(statistic) or "50"
    if float(percent) == 0:
        raise InputError(f"{name} needs a level above 0, in percent, as in {statistic}10.")
    if percent.startswith("0."):
        meant, literal = (
            name.replace(suffix, f"{statistic}{each}") for each in (f"{100 * float(percent):g}", f"0{percent}")
        )
        raise InputError(f"the level in {name} is in percent. Did you mean {meant}? For {percent}%, write {literal}.")
    return statistic, float(percent) / 100


def _given(name: str, quantity: Quantity, outcome: str, study: Study) -> Quantity:
    if outcome not in OUTCOMES:
        raise InputError(f"in {name}, there is no outcome {outcome!r}. {suggestion(outcome, OUTCOMES)}")
    dims = {each.name: each.dims for each in study.variables}
    if dims.get("outcome") != dims[quantity.variables[0]] or name.startswith(("first_reward", "final_reward")):
        raise InputError(f"{name} is undefined: _if_{outcome} needs a metric that has a value for each episode.")
    return quantity._replace(given=outcome, follows_outcome=False)


def _metric(name: str, study: Study, known: Mapping[str, Quantity], special: Sequence[str], clustered: bool) -> Metric:
    base, suffixes = _parts(name, [*known, *special])
    if base in CROSSOVERS and base in special and set(suffixes) <= {"seconds"}:
        return methods.crossover(name, base, "seconds" in suffixes)
    if name in special:
        return methods.reduction_factor()
    if base not in known:
        raise InputError(f"this study has no metric {name!r}. {suggestion(name, [*known, *special])}")
    quantity = known[base]
    if "seconds" in suffixes:
        if quantity.units != "step":
            raise InputError(f"{name} is undefined, since {base} is not counted in steps.")
        quantity = quantity._replace(in_seconds=True)
    if "given" in suffixes:
        quantity = _given(name, quantity, suffixes["given"], study)
    return methods.of_quantity(name, quantity, *_statistic(name, suffixes.get("statistic", "mean")), clustered)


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
    base, suffixes = _parts(name, [*quantities(study), *CROSSOVERS, "reduction_factor"])
    if suffixes.get("statistic") == "std" or (base == "steps" and suffixes.get("given") == "goal"):
        return "min"
    if base not in RESERVED_NAMES and base in {each.name for each in study.variables}:
        return None
    return "max" if base in _HIGHER_IS_BETTER else None if base in _EITHER_WAY else "min"
