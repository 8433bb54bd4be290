"""The JSON Schema of a spec, with which an editor completes keys and marks mistakes.

It knows the usual ways to write a key. `check` has the last word, since only it can see a plug-in's parameters.
"""

from typing import Any

from mppilab.study.keys.draws import LAWS
from mppilab.study.kinds.registry import SELECTORS
from mppilab.study.reference.keys import Schema, plug_ins, sections, study_keys

TITLE = "mppilab spec"

_SECTIONS_WITH_DRAWS = ("environment", "plant")
_SECTIONS_WITH_PLUG_INS = ("environment", "controller", "estimator", "function")
_DOTTED_KEYS: Schema = {r"\.": {}}
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[\d_.]+([eE][-+]?\d+)?$"}  # as YAML reads 10_000
_NOTHING = {"enum": [None, "none"]}
_DRAW = {
    "type": "object",
    "properties": {
        law: {"type": "array", "description": f"Drawn for each trial: {form}"} for law, form in LAWS.items()
    },
    "additionalProperties": False,
}
_RANGE = {
    "linspace": {"type": "array", "description": "[first, last, count], evenly spaced."},
    "logspace": {"type": "array", "description": "[first, last, count], spaced by equal ratios."},
}


def _as_written(schema: Schema) -> Schema:
    """Widens the schema of a checked value to the ways in which a spec may write it."""
    schema = {name: value for name, value in schema.items() if name != "required"}  # a dotted key may give it
    for name in ("anyOf", "prefixItems"):
        if name in schema:
            schema[name] = [_as_written(each) for each in schema[name]]
    if isinstance(schema.get("items"), dict):
        schema["items"] = _as_written(schema["items"])
    if "prefixItems" in schema:
        schema["items"] = schema.pop("prefixItems")  # its name in draft 7, which editors know best
    if "properties" in schema:
        schema["properties"] = {name: _as_written(each) for name, each in schema["properties"].items()}
        schema["patternProperties"] = _DOTTED_KEYS
    if schema.get("type") == "null":
        return _NOTHING
    if schema.get("type") == "object" and "default" in schema:
        return _either(schema, _NOTHING)
    if schema.get("type") in ("number", "integer"):
        return _either(schema, _NUMBER_AS_TEXT)
    return schema


def _either(usual: Schema, *others: Schema) -> Schema:
    """Allows any of the schemas, and keeps the description where an editor looks for it."""
    about = {name: usual[name] for name in ("description", "default") if name in usual}
    return about | {"anyOf": [{name: value for name, value in usual.items() if name not in about}, *others]}


def _with_draws(key: Schema) -> Schema:
    if "properties" in key:
        return key | {"properties": {name: _with_draws(each) for name, each in key["properties"].items()}}
    return _either(key, {"$ref": "#/definitions/draw"})


def _plug_in_keys(section: str) -> dict[str, Schema]:
    """The keys of all the bundled choices. Their values are free, since a user's plug-in may use the same names."""
    owners: dict[str, dict[str, list[str]]] = {}
    words: dict[str, list[Any]] = {}
    for name, plug_in in plug_ins(section).items():
        for key, schema in plug_in["properties"].items():
            owners.setdefault(key, {}).setdefault(schema["description"], []).append(name)
            words.setdefault(key, schema.get("enum", []))
    return {
        key: {
            "description": "\n".join(f"For {', '.join(names)}. {text}".strip() for text, names in texts.items()),
            "examples": words[key],
        }
        for key, texts in owners.items()
    }


def _section(name: str, section: Schema) -> Schema:
    section = _as_written(section) | {"type": "object"}
    if name in _SECTIONS_WITH_DRAWS:
        section = _with_draws(section)
    if name in _SECTIONS_WITH_PLUG_INS:
        section |= {"properties": _plug_in_keys(name) | section["properties"], "additionalProperties": True}
    return section


def _sweep(keys: dict[str, Schema]) -> Schema:
    axes = {name: {"description": key.get("description", ""), "properties": _RANGE} for name, key in keys.items()}
    return {
        "description": "Each entry is an axis: a key with its values, or a name with cases. Axes multiply.",
        "type": ["object", "null"],
        "properties": axes,
    }


def spec_schema() -> Schema:
    """The schema of a whole spec, in draft 7 of JSON Schema."""
    whole_study = {name: _as_written(key) for name, key in study_keys().items()}
    whole_study["tune"] = _either(whole_study["tune"], _NOTHING)
    of_trial: dict[str, Schema] = {}
    for name, described in sections().items():
        section = _section(name, described)
        # `environment: uav` is short for `environment: {base: uav}`.
        short_forms = [section["properties"][SELECTORS[name]]] if name in SELECTORS else []
        of_trial[name] = _either(section, *short_forms, {"type": "null"})
        of_trial |= {f"{name}.{key}": schema for key, schema in section["properties"].items()}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": TITLE,
        "type": "object",
        "properties": whole_study | of_trial | {"sweep": _sweep({"seed": whole_study["seed"], **of_trial})},
        "patternProperties": _DOTTED_KEYS,
        "additionalProperties": False,
        "definitions": {"draw": _DRAW},
    }
