"""Measures what each draw does to a metric at each point, and says it in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mppilab.analysis.explaining.inputs import Cases, Input, cases_of
from mppilab.analysis.explaining.rules import Failure, Rule, failure_of, find_rule
from mppilab.analysis.stats.means import Interval, mean_interval, rate_interval
from mppilab.analysis.stats.paired import holm
from mppilab.analysis.stats.variance_shares import FEWEST_TRIALS, Share, binned, first_order_share
from mppilab.study.description import Point, Study
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.store.reader import Store
from mppilab.study.text import counted

MOST_PROFILES = 3

_RULES_PART = 0.2  # the rules' part of the chance of a false finding; the shares have the rest
_PROFILE_BINS = 4, 24
_MOST_NAMED = 5
_FEW_EVENTS = 30


class Profile(NamedTuple):
    """The metric's mean along one draw."""

    places: np.ndarray
    means: list[Interval]
    words: Sequence[str]
    is_choice: bool


@dataclass
class Effect:
    draw: str
    share: Share
    p_adjusted: float = math.nan
    matters: bool = False


@dataclass
class Explained:
    point: Point
    trials: int
    note: str
    effects: list[Effect]  # the largest first
    profiles: dict[str, Profile]  # of the draws that may matter
    failure: Failure | None = None
    rule: Rule | None = None
    obstacle: str = ""  # why there is nothing to say

    @property
    def named(self) -> list[str]:
        ruled = self.rule.draws if self.rule else []
        return [each.draw for each in self.effects if each.matters or each.draw in ruled]


def _profile(draw: Input, cases: Cases, confidence: float) -> Profile:
    order, count = np.argsort(draw.values), int(np.clip(len(cases.values) ** 0.5 // 3, *_PROFILE_BINS))
    bins = binned(order, draw.values[order], max(count, len(draw.words)))[order]
    starts, is_rate = np.flatnonzero(np.diff(bins)) + 1, cases.is_of_events
    places, groups = (np.split(each[order], starts) for each in (draw.values, cases.values))
    means = [
        rate_interval(int(each.sum()), len(each), confidence) if is_rate else mean_interval(each, confidence)
        for each in groups
    ]
    is_choice = all(each[0] == each[-1] for each in places)
    return Profile(np.array([each[len(each) // 2] for each in places]), means, draw.words, is_choice)


def _obstacle(cases: Cases, metric: MetricSpec) -> str:
    if len(cases.values) < FEWEST_TRIALS:
        return f"it takes {FEWEST_TRIALS} trials with a value of {metric.name}, and there are {len(cases.values)}"
    if np.ptp(cases.values) == 0:
        return f"{metric.name} is {cases.values[0]:g} in every trial"
    return "" if cases.inputs else "no stored draw varies"


def at_point(point: Point, cases: Cases, metric: MetricSpec, confidence: float) -> Explained:
    """Explains the metric at one point. Its p-values are not yet `corrected` for the other draws and points."""
    notes = [f"{counted(cases.lacking, 'trial')} without a finite value left out"] if cases.lacking else []
    if obstacle := _obstacle(cases, metric):
        unknown = [Effect(each.name, Share(*[math.nan] * 4)) for each in cases.inputs]
        return Explained(point, len(cases.values), "; ".join(notes), unknown, {}, obstacle=obstacle)
    effects = [
        Effect(each.name, first_order_share(each.values, cases.values, confidence, not each.words))
        for each in cases.inputs
    ]
    effects.sort(key=lambda each: (-np.nan_to_num(each.share.share), each.share.p_value))
    scores = (cases.values - cases.values.mean()) / cases.values.std()
    if len(scores) / np.mean(scores**4) < _FEW_EVENTS:
        notes.append("few trials make up the variance, so the shares are rough and an effect may be missed")
    failure = failure_of(metric, cases.values.mean()) if cases.is_of_events else None
    rule = find_rule(cases, failure, confidence) if failure else None
    likely = {each.draw for each in effects if each.share.p_value <= 1 - confidence} | set(rule.draws if rule else ())
    profiles = {each.name: _profile(each, cases, confidence) for each in cases.inputs if each.name in likely}
    return Explained(point, len(cases.values), "; ".join(notes), effects, profiles, failure, rule)


def corrected(found: list[Explained], confidence: float) -> list[Explained]:
    """Adjusts the p-values in place, and drops weak rules.

    The chance of naming a draw that has no effect, at any of the points, is then at most 1 − `confidence`.
    """
    effects, ruled = [effect for each in found for effect in each.effects], sum(bool(each.failure) for each in found)
    adjusted = holm([each.share.p_value for each in effects]) / (1 - _RULES_PART if ruled else 1)
    for effect, p in zip(effects, np.minimum(adjusted, 1).tolist(), strict=True):
        effect.p_adjusted, effect.matters = p, p <= 1 - confidence
    for each in found:
        if each.rule and each.rule.p_value * ruled > _RULES_PART * (1 - confidence):
            each.rule = None
    return found


def explained(
    store: Store, study: Study, points: Sequence[Point], metric: MetricSpec, confidence: float
) -> list[Explained]:
    """Explains the metric at each of the points, with corrected p-values. `study` names the draws."""
    found = [at_point(each, cases_of(store, study, each, metric), metric, confidence) for each in points]
    return corrected(found, confidence)


def _percent(share: float) -> str:
    """The share in percent, with enough digits that it reads 0 or 100 only if it is."""
    exact = (each for each in range(5) if (round(100 * share, each) in (0, 100)) == (share in (0, 1)))
    return f"{100 * share:.{next(exact, 4)}f}"


def _with_limits(estimate: float, low: float, high: float) -> str:
    return f"{_percent(estimate)}% [{_percent(low)}, {_percent(high)}]"


def sentences(found: Explained, metric: MetricSpec) -> list[str]:
    """The findings at one point, in words. None has a capital, since they may begin with a draw's name."""
    if found.obstacle:
        return [f"there is nothing to explain: {found.obstacle}."]
    said, alone = [], [each for each in found.effects if each.matters]
    if alone:
        shares = ", ".join(f"{each.draw} {_with_limits(*each.share[:3])}" for each in alone[:_MOST_NAMED])
        more = f", and {len(alone) - _MOST_NAMED} more" if len(alone) > _MOST_NAMED else ""
        said.append(f"shares of the variance of {metric.name}: {shares}{more}.")
    if (rule := found.rule) and (failure := found.failure):
        within, recall, elsewhere = (_with_limits(*each[:3]) for each in (rule.precision, rule.recall, rule.elsewhere))
        said.append(
            f"{rule.text}: {within} {failure.verb}, and that is {recall} of all {failure.plural}. "
            f"Elsewhere {elsewhere} do."
        )
    elif alone and found.failure:
        said.append("no short rule describes where it happens.")
    if not said:
        most = max(each.share.high for each in found.effects)
        said.append(
            f"no draw explains it: alone, none has more than {_percent(most)}% of the variance of {metric.name}."
        )
    return said
