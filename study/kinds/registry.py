"""The kinds of trial, by the name that a spec's `protocol` gives."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

from mppilab.study.description import Point, Settings, Study, Variable
from mppilab.study.kinds.base import Clock, Luck, TrialKind, Usual
from mppilab.study.kinds.calibration import Calibration
from mppilab.study.kinds.episode import Episode
from mppilab.study.kinds.function import Function
from mppilab.study.kinds.imported import Imported
from mppilab.study.kinds.learning import Learning
from mppilab.study.metrics.catalogue import Catalogue
from mppilab.study.variables import Ticks

# The first is the default.
KINDS: dict[str, TrialKind[Any]] = {
    kind.name: kind for kind in (Episode(), Calibration(), Learning(), Function(), Imported())
}

SECTIONS = tuple(dict.fromkeys(section for kind in KINDS.values() for section in kind.sections))
SELECTORS = {section: key for kind in KINDS.values() for section, key in kind.selectors.items()}


def implied_kind(sections: Collection[str]) -> TrialKind[Any]:
    """The kind of a spec that has these sections and names no protocol."""
    return next((kind for kind in KINDS.values() if kind.implied_by in sections), next(iter(KINDS.values())))


def kind_of(owner: Study | Settings) -> TrialKind[Any]:
    return KINDS[owner.protocol]


def is_paired(study: Study) -> bool:
    """Whether trials of one number met the same conditions at every point."""
    given = kind_of(study).given(study.points[0].settings)
    return given is None or given.is_paired


def clock_of(settings: Settings) -> Clock:
    return kind_of(settings).clock(settings)


def ticks_of(study: Study, settings: Settings, dim: str) -> Ticks:
    return Ticks(study.found_sizes[dim] - 1) if dim in study.found_sizes else kind_of(study).ticks(settings, dim)


@functools.lru_cache(maxsize=64)
def catalogue(protocol: str, variables: tuple[Variable, ...]) -> Catalogue:
    return Catalogue(KINDS[protocol].metrics(variables))


def catalogue_of(study: Study) -> Catalogue:
    return catalogue(study.protocol, study.variables)


def usual_of(study: Study, points: Sequence[Point] = ()) -> Usual:
    """What the commands show unasked for the study. With `points`, it joins what is usual at each of them."""
    kind = kind_of(study)
    usual = kind.usual_of(catalogue_of(study))
    found = sorted(dict.fromkeys(kind.usual_at(point.settings, usual) for point in points), key=usual.__ne__)
    joined: dict[str, Any] = {
        field: tuple(dict.fromkeys(name for each in found or [usual] for name in getattr(each, field)))
        for field in ("table", "compared", "leading", "figures")
    }
    return usual._replace(**joined)


def luck_of(settings: Settings) -> Luck | None:
    if settings.is_tuned:
        return Luck("searches", "rests on one search, so it judges the chosen values and not the controllers")
    return kind_of(settings).shared_luck(settings)
