"""The kinds of trial, by the name that a spec's `protocol` gives."""

import functools
from collections.abc import Collection
from typing import Any

from mppilab.study.description import Settings, Study, Variable
from mppilab.study.kinds.base import Clock, TrialKind, Usual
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
    """For a spec that has these sections and names no protocol."""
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


def usual_of(study: Study) -> Usual:
    return kind_of(study).usual_of(catalogue_of(study))
