"""Requirements such as "collision_rate <= 0.01": how they are written, and which metrics they can be about."""

import math
import re

from mppilab.study.description import Requirement
from mppilab.study.errors import InputError
from mppilab.study.metrics.catalogue import Catalogue
from mppilab.study.metrics.spec import SHARE
from mppilab.study.text import number

_FORM = re.compile(r"\s*(?P<metric>[^\s<>=≤≥]+)\s*(?P<relation>[<>]=?|[≤≥])\s*(?P<limit>[^\s%]+)\s*(?P<percent>%?)\s*")
_SIGNS = {"≤": "<=", "≥": ">="}


def metric_named_in(text: object) -> str | None:
    """The metric of a requirement, or None if the text is not one."""
    return match["metric"] if (match := _FORM.fullmatch(str(text))) else None


def read_requirement(text: object, catalogue: Catalogue) -> Requirement:
    """Parses a requirement. Raises InputError unless trials could both meet it and miss it."""
    match = _FORM.fullmatch(str(text))
    limit = number(match["limit"]) if match else None
    if match is None or limit is None or not math.isfinite(limit):
        example = '"collision_rate <= 0.01", in quotes'
        raise InputError(f"a requirement is a metric, then <= or >=, then a number, as in {example}, not {text!r}.")
    metric = catalogue.find(match["metric"])
    is_recorded_time = metric.scale == "time" and metric.threshold is not None
    if metric.statistic not in ("mean", "median", "q") or is_recorded_time:
        raise InputError(f"a requirement needs a rate, a mean or a quantile, and {metric.name} is none of them.")
    if match["percent"]:
        if metric.bounds != SHARE:
            raise InputError(f"{metric.name} is not a rate, so its limit cannot be in percent. Remove the %.")
        limit = float(f"{limit / 100:.12g}")
    requirement = Requirement(metric.name, _SIGNS.get(match["relation"], match["relation"]), float(limit))
    low, high = metric.bounds
    if metric.is_mean and limit in (low, high):
        raise InputError(f"no number of trials can settle {requirement}. Move the limit a little away from {limit:g}.")
    if not low <= limit <= high:
        is_percent = metric.bounds == SHARE and 1 < limit < 100
        fix = f"For a percentage, write {limit:g}%" if is_percent else "Choose a limit between them"
        raise InputError(f"{metric.name} lies between {low:g} and {high:g}, so {requirement} asks nothing. {fix}.")
    return requirement
