"""What a metric's name says, without any data: its base, its suffixes, and which way is better."""

import re
from collections.abc import Collection, Sequence

from mppilab.study.description import OUTCOMES, Variable
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.closed_loop.results import RESERVED_NAMES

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


def name_parts(name: str, bases: Collection[str]) -> tuple[str, dict[str, str]]:
    """The base of a name, and its suffixes, which may come in any order."""
    suffixes: dict[str, str] = {}
    while name not in bases and (match := _SUFFIX.fullmatch(name)) and match.lastgroup not in (None, *suffixes):
        name, suffixes[str(match.lastgroup)] = match["rest"], match[str(match.lastgroup)]
    if name == "seconds" and name not in bases and "steps" in bases:
        return "steps", suffixes | {"seconds": name}
    return name, suffixes


def statistic_of(name: str, suffix: str) -> tuple[str, float]:
    """mean, std, median, q or cvar, and its level."""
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


def check_given(name: str, outcome: str, variable: str, variables: Sequence[Variable]) -> None:
    """Whether the values of a metric that comes from `variable` can be kept by their episode's outcome."""
    if outcome not in OUTCOMES:
        raise InputError(f"in {name}, there is no outcome {outcome!r}. {suggestion(outcome, OUTCOMES)}")
    dims = {each.name: each.dims for each in variables}
    if dims.get("outcome") != dims[variable] or name.startswith(("first_reward", "final_reward")):
        raise InputError(f"{name} is undefined: _if_{outcome} needs a metric that has a value for each episode.")


def usual_direction(name: str, bases: Collection[str], variables: Sequence[Variable]) -> str | None:
    """Whether its min or its max is better. None where that depends on the task, as it does for `steps`."""
    base, suffixes = name_parts(name, bases)
    if suffixes.get("statistic") == "std" or (base == "steps" and suffixes.get("given") == "goal"):
        return "min"
    if base not in RESERVED_NAMES and base in {each.name for each in variables}:
        return None
    return "max" if base in _HIGHER_IS_BETTER else None if base in _EITHER_WAY else "min"
