"""The stopping rule of format version 1, frozen.

Those stores do not record where a point stopped, so this rule is part of their format. It shares nothing with
`analysis/stats` on purpose: a better interval there must not reopen a finished study.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy  # which loads `special`, slowly, only once it is used

from mppilab.study.description import RATES, Precision, Variable


def _rate_floor(count: int, trials: int, side: float) -> float:
    if count == 0:
        return 0.0
    z = -scipy.special.ndtri(side)
    wilson = (count + z**2 / 2 - z * np.sqrt(count * (trials - count) / trials + z**2 / 4)) / (trials + z**2)
    rates = np.linspace(wilson, 0, 4000)

    def missed(rate: Any) -> tuple[Any, Any]:
        below = np.ceil(trials * rate - z * np.sqrt(trials * rate * (1 - rate)) - 1e-9).astype(int) - 1
        share = np.where(below < 0, 0, scipy.special.bdtr(below.clip(0), trials, rate))
        return below, share + scipy.special.bdtrc(count - 1, trials, rate) > 2.78 * side

    other, too_often = missed(wilson)
    if not too_often or (
        0 <= other < min(count, trials - count) and 1 - _rate_floor(trials - other, trials, side) >= wilson
    ):
        return wilson
    return rates[np.argmin(missed(rates)[1])]


def _rate_ends(hits: np.ndarray, side: float) -> np.ndarray:
    count, trials = int(hits.sum()), len(hits)
    return np.array([_rate_floor(count, trials, side), 1 - _rate_floor(trials - count, trials, side)])


def _cost_width(costs: np.ndarray, side: float) -> float:
    z = -scipy.special.ndtri(side)
    size = len(costs) + z**2
    centre = costs.sum() / size
    margin = z * np.sqrt(np.sum((costs - centre) ** 2) + z**2 * (100**2 + centre**2)) / size
    ends = [centre - margin, centre + margin, costs.mean()]
    if (np.abs(costs) == 100).all():
        ends += list(200 * _rate_ends(costs > 0, side) - 100)
    return float(np.ptp(np.clip(ends, -100, 100)))


def knows(metric: str, variables: Iterable[Variable]) -> bool:
    """Whether version 1 could stop on this metric."""
    scalars = {each.name for each in variables if not each.dims}
    return "outcome" in scalars if metric in RATES else metric in scalars


def stops_at(precision: Precision, values: np.ndarray) -> bool:
    """Whether a point whose first trials gave these values needs no more. Those of a rate are 0 and 1."""
    side, finite = (1 - precision.confidence) / 2, values[np.isfinite(values)].astype(float)
    if len(finite) < min(len(values), 2) or not len(finite):
        return False
    if precision.metric in RATES:
        width = np.ptp(_rate_ends(values == 1, side))
    elif precision.metric == "terminal_cost":
        width = _cost_width(finite, side)
    elif not np.ptp(finite) or len(finite) < 28 + 25 * np.mean(((finite - finite.mean()) / finite.std()) ** 3) ** 2:
        return False
    else:
        width = -2 * scipy.special.stdtrit(len(finite) - 1, side) * finite.std(ddof=1) / np.sqrt(len(finite))
    return bool(0 < width <= 2 * precision.half_width)
