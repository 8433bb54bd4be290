"""A study as JSON data, for a store's root and for a submitted job."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

from mppilab.control.keys import PER_TRIAL
from mppilab.study.description import (
    Axis,
    Choice,
    Point,
    Precision,
    Question,
    Requirement,
    Study,
    Tried,
    Variable,
    flatten,
)
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.registry import KINDS, SECTIONS

_SHOWN = ("seed", *SECTIONS, "tune", "files")

_OF_A_SPEC = ("defaulted", "earlier")  # the fields of a Point that a store leaves out


def to_data(study: Study, as_stored: bool = False) -> dict[str, Any]:
    """The study as JSON data.

    Each distinct section is written once, and a point lists the positions of its own. Files are given by their digests.
    """
    parts: dict[str, int] = {}
    seen: dict[tuple[str, int], int] = {}

    def position(key: str, value: Any) -> int:
        if (key, id(value)) not in seen:
            seen[key, id(value)] = parts.setdefault(json.dumps({key: value}, sort_keys=True), len(parts))
        return seen[key, id(value)]

    points = [
        [list(point.index), point.trials, [position(key, value) for key, value in sorted(point.settings.data.items())]]
        for point in study.points
    ]
    data = {
        "name": study.name,
        "description": study.description,
        "protocol": study.protocol,
        "precisions": [each and dataclasses.asdict(each) for each in study.precisions],
        "precision_of": [study.precisions.index(point.precision) for point in study.points],
        "axes": [dataclasses.asdict(axis) for axis in study.axes],
        "variables": [dataclasses.asdict(variable) for variable in study.variables],
        "draws": [dataclasses.asdict(draw) for draw in study.draws],
        "kept_paths": study.kept_paths,
        "written": study.written,
        "sections": [json.loads(part) for part in parts],
        "points": points,
        **({} if as_stored else {name: [getattr(point, name) for point in study.points] for name in _OF_A_SPEC}),
        "files": dict(sorted(study.files.digests.items())),
    }
    if choices := [[number, point.choice] for number, point in enumerate(study.points) if point.choice]:
        data["choices"] = choices
    if study.question:
        data["question"] = dataclasses.asdict(study.question)
    return json.loads(json.dumps(data))


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def _question(fields: dict[str, Any]) -> Question:
    require, bounds = [Requirement(*each) for each in fields["require"]], list(map(tuple, fields["bounds"]))
    return Question(**_with_tuples(fields | {"require": require, "bounds": bounds}))


def from_data(data: dict[str, Any], fetch: Callable[[str], bytes]) -> Study:
    """The study that `to_data` wrote. `fetch` gives the content of a file by its name."""
    sections, defaulted = data["sections"], data.get("defaulted", [()] * len(data["points"]))
    choices = {
        number: Choice(tuple(Tried(*each) for each in candidates), *rest)
        for number, (candidates, *rest) in data.get("choices", ())
    }
    precisions = [each and Precision(**each) for each in data["precisions"]]
    return Study(
        name=data["name"],
        description=data["description"],
        protocol=data["protocol"],
        written=tuple(data["written"]),
        axes=tuple(Axis(**_with_tuples(axis)) for axis in data["axes"]),
        variables=tuple(Variable(**_with_tuples(variable)) for variable in data["variables"]),
        draws=tuple(Variable(**_with_tuples(draw)) for draw in data.get("draws", ())),
        kept_paths=data.get("kept_paths"),
        question=_question(data["question"]) if "question" in data else None,
        points=tuple(
            Point(
                tuple(index),
                KINDS[data["protocol"]].record({key: value for i in parts for key, value in sections[i].items()}),
                trials,
                tuple(defaulted[number]),
                choices.get(number),
                precisions[data["precision_of"][number]],
                data["earlier"][number] if "earlier" in data else {},
            )
            for number, (index, trials, parts) in enumerate(data["points"])
        ),
        files=HeldFiles(data["files"], fetch),
    )


def _as_written(name: str, section: Any) -> Any:
    """A section as a spec would give it, with each draw's law and each tuned range as written."""
    if name == "tune":
        over = {key: each.get("choices", each) for key, each in section["over"].items()}
        return {key: value for key, value in section.items() if key != "last_possible"} | {"over": over}
    if name not in SECTIONS:
        return section
    draws = section.get(PER_TRIAL, {})
    kept = {key: value for key, value in flatten(section).items() if key not in draws and not key.startswith(PER_TRIAL)}
    return kept | draws


def _question_as_written(study: Study, question: Question) -> dict[str, Any]:
    axes = [study.axes[position] for position in question.positions(study)]
    section = {
        "require": list(map(str, question.require)),
        "along": [axis.key for axis in axes],
        "baseline": None if question.baseline is None else axes[0].labels[question.baseline],
        **{key: getattr(question, key) for key in ("metric", "margin", "direction", "confidence")},
        "bounds": {name: list(ends) for name, *ends in question.bounds},
    }
    return {key: value for key, value in section.items() if value or (key == "baseline" and value is not None)}


def resolved_spec(study: Study) -> dict[str, Any]:
    """A summary for people to read: the settings that all points share, defaults included, and the sweep's labels."""
    spec: dict[str, Any] = {"name": study.name, "protocol": study.protocol, "trials": study.trials}
    if len(study.precisions) == 1 and (precision := study.precisions[0]):
        spec["precision"] = {key: getattr(precision, key) for key in ("metric", "half_width", "confidence")}
    if study.question:
        spec["decide"] = _question_as_written(study, study.question)
    if study.kept_paths is not None:
        spec["keep"] = {"paths": study.kept_paths}
    tuned = {key for point in study.points if point.settings.is_tuned for key in point.settings.tuning.over}
    every = [point.settings.data for point in study.points]
    for name in _SHOWN:
        distinct = {id(each[name]): each[name] for each in every if name in each}
        shared: dict[str, Any] | None = None
        for section in distinct.values():
            flat = section if name == "files" else flatten({name: _as_written(name, section)})
            shared = flat if shared is None else {k: v for k, v in shared.items() if k in flat and flat[k] == v}
        for key, value in sorted(item for item in (shared or {}).items() if item[0] not in tuned):
            *parents, last = (name, key) if name == "files" else key.split(".")
            place = spec
            for parent in parents:
                place = place.setdefault(parent, {})
            place[last] = json.loads(json.dumps(value, sort_keys=True))
    return spec | {"sweep": {axis.key: list(axis.labels) for axis in study.axes}}
