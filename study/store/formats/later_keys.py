"""The one way in which settings are upgraded: a key that came after a store was made takes its earlier value."""

from dataclasses import replace
from typing import Any

from mppilab.study.description import Point, Study, flatten, with_values
from mppilab.study.errors import warn
from mppilab.study.kinds.base import LaterKey
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import spelled

_CORRECTED_IN = 3  # the format that brought the defaults which a point's `earlier` undoes


def _with_earlier_value(points: tuple[Point, ...], later: LaterKey) -> tuple[Point, ...]:
    name, _, key = later.key.partition(".")
    sections: dict[tuple[int, bool], Any] = {}  # so that points go on sharing theirs
    notices: dict[str, None] = {}

    def upgraded_section(section: dict[str, Any], is_defaulted: bool) -> dict[str, Any]:
        present, before = flatten(section), later.before(section) if callable(later.before) else later.before
        if key in present and (not is_defaulted or present[key] == before):
            return section
        if key in present and name != "system":  # whose facts are no choice of the user's
            default = f"A new store would take {spelled(present[key])}."
            notices[f"{later.key} stays {spelled(before)}, as when this store was made. {default}"] = None
        return with_values(section, {key: before})

    def upgraded_point(point: Point) -> Point:
        section, is_defaulted = point.settings.at(name), later.key in point.defaulted
        if (identity := (id(section), is_defaulted)) not in sections:
            sections[identity] = upgraded_section(section, is_defaulted)
        return replace(point, settings=point.settings.with_values({name: sections[identity]}))

    upgraded_points = tuple(map(upgraded_point, points))
    warn(list(notices)[:1])
    return upgraded_points


def _with_earlier_defaults(point: Point) -> Point:
    return replace(point, settings=point.settings.with_values(point.earlier)) if point.earlier else point


def upgraded(study: Study, made_in: int) -> Study:
    """The study as a store that began in that format means it, whether it is the stored one or a spec's.

    Each later key that a point lacks, or leaves to a default that has changed, gets the value that the store's trials
    ran with. Both pass through here, so that they are equal where they mean the same.
    """
    points = study.points if made_in >= _CORRECTED_IN else tuple(map(_with_earlier_defaults, study.points))
    for later in kind_of(study).later_keys:
        if later.since > made_in:
            points = _with_earlier_value(points, later)
    return replace(study, points=points)
