"""Gathers every key of a spec from the code that reads it, each as a piece of JSON Schema with a description."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from mppilab.control.bundled import BUNDLED, DEFAULTS, bundled_builder
from mppilab.control.engines.changes import SCALES
from mppilab.study.keys.section import Seed
from mppilab.study.kinds.closed_loop.settings import PLUG_INS
from mppilab.study.kinds.closed_loop.spec import schema as loop
from mppilab.study.kinds.closed_loop.spec.engine_keys import Choice
from mppilab.study.kinds.closed_loop.spec.sections import own_model
from mppilab.study.spec.schema import Header, Tune

Schema = dict[str, Any]

_ENGINE = "For a MuJoCo system: `mujoco` is the C engine, on CPUs, and `mjx` is MuJoCo in JAX, for GPUs."
_SCALED = (
    "mass and inertia of bodies",
    "friction of geoms, or of all of a body's geoms",
    "force of actuators",
)
_FUNCTION = {
    "description": "Your own Python function as the whole trial. Each of its parameters is a key here. It takes the "
    "place of `environment`, `controller` and the other sections of a closed loop.",
    "properties": {"base": {"type": "string", "description": "The function, as `sim.py:episode`."}},
}


def _without_references(schema: Any, definitions: Schema) -> Any:
    """Puts each definition in the place that refers to it, and drops the titles that pydantic makes up."""
    if isinstance(schema, list):
        return [_without_references(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]] | schema
    kept = {name: value for name, value in schema.items() if name not in ("$ref", "$defs", "title")}
    return {name: _without_references(value, definitions) for name, value in kept.items()}


def _schema_of(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return _without_references(schema, schema.get("$defs", {}))


def argument_descriptions(function: Callable[..., Any]) -> dict[str, str]:
    """Reads what a docstring says of each parameter under `Args:`."""
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", section[1] if section else "", re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def study_keys() -> dict[str, Schema]:
    """The top-level keys that are no section of a trial."""
    return _schema_of(Header)["properties"] | _schema_of(Seed)["properties"] | {"tune": _schema_of(Tune)}


def sections() -> dict[str, Schema]:
    """Each section of a trial, with the keys that it has whichever plug-in it names."""
    found = {name: _schema_of(model) for name, model in loop.SECTIONS.items()}

    environment = found["environment"]["properties"]
    environment["engine"] = _schema_of(Choice)["properties"]["engine"] | {"description": _ENGINE}
    start = environment["start"]
    environment["start"] = {"description": start.pop("description"), "anyOf": [start, _schema_of(loop.StartBox)]}
    for key in environment.values():
        key.pop("default", None)  # each system has its own

    for name, scaled in zip(SCALES, _SCALED, strict=True):
        found["plant"]["properties"][name] = {
            "description": f"For a MuJoCo system, multiplies the {scaled}: one factor, or a factor for each name.",
            "anyOf": [{"type": "number", "minimum": 0}, {"type": "object"}],
            "default": 1,
        }
    for section, selector in PLUG_INS.items():
        found[section]["properties"][selector] |= {"default": DEFAULTS[section], "examples": BUNDLED[section]}
    return found | {"function": _FUNCTION}


def plug_ins(section: str) -> dict[str, Schema]:
    """Each bundled choice for a section, with the keys that it adds. A section without choices has none."""
    found = {}
    for name in BUNDLED.get(section, ()):
        build = bundled_builder(section, name)
        keys, described = _schema_of(own_model(section, build))["properties"], argument_descriptions(build)
        found[name] = {
            "description": (inspect.getdoc(build) or "").partition("\n")[0],
            "properties": {key: schema | {"description": described.get(key, "")} for key, schema in keys.items()},
        }
    return found
