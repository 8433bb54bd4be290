"""Writes the reference of the spec's keys and of the commands, from the code. `make docs` runs it."""

import enum
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from mppilab.cli.app import COMMANDS, app
from mppilab.study.reference.keys import Schema, plug_ins, sections, study_keys

FOLDER = Path(__file__).parent / "reference"

_NOTICE = "<!-- docs/generate.py wrote this page. Change the code, and run `make docs`. -->"
_TYPES = {"integer": "whole number", "string": "text", "array": "list", "object": "mapping", "boolean": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_NO_REAL_LIMIT = 2**31 - 1
_DESCRIBED_WHOLE = ("to", "obstacles")  # keys whose own description covers their inner keys


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _takes(key: Schema) -> str:
    if "anyOf" in key:
        return " or ".join(dict.fromkeys(_takes(each) for each in key["anyOf"] if each.get("type") != "null"))
    if words := key.get("enum"):
        return ", ".join(f"`{word}`" for word in words)
    limits = [
        f"{sign} {key[name]:,}" for name, sign in _BOUNDS.items() if key.get(name, _NO_REAL_LIMIT) < _NO_REAL_LIMIT
    ]
    kind = key.get("type", "")
    return f"{_TYPES.get(kind, kind)} {', '.join(limits)}".strip()


def _default(key: Schema) -> str:
    value = key.get("default")
    if value in (None, "", [], {}) or "properties" in key:
        return ""
    text = value if isinstance(value, str) else json.dumps(value)
    return f"`{text}`" if len(text) < 30 else f"{len(value)} entries"


def _inner_keys(key: Schema) -> dict[str, Schema]:
    """The keys of a mapping, or of the mappings in a list."""
    forms = key.get("anyOf", [key])
    return next((keys for each in forms if (keys := each.get("items", each).get("properties"))), {})


def _key_rows(keys: dict[str, Schema], prefix: str = "") -> Iterator[list[str]]:
    for name, key in keys.items():
        yield [f"`{prefix}{name}`", _takes(key), _default(key), key.get("description", "")]
        if name not in _DESCRIBED_WHOLE:
            yield from _key_rows(_inner_keys(key), f"{prefix}{name}{'[]' if key.get('type') == 'array' else ''}.")


def _keys(heading: str, section: Schema) -> list[str]:
    table = _table(["key", "takes", "default", "meaning"], _key_rows(section["properties"]))
    return [heading, section["description"], table] if section["properties"] else [heading, section["description"]]


def keys_page() -> list[str]:
    about = "These stand at the top of a spec, beside `sweep` and the sections below."
    parts = ["# Spec keys", "[Writing a spec](../spec.md) shows how to set, sweep and draw these."]
    parts += _keys("## The study", {"description": about, "properties": study_keys()})
    for name, section in sections().items():
        parts += _keys(f"## {name}", section)
        for choice, plug_in in plug_ins(name).items():
            parts += _keys(f"### {choice}", plug_in)
    return parts


def _usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.name.upper()
    if parameter.is_flag:
        return parameter.opts[0]
    return f"{parameter.opts[0]} {parameter.metavar or parameter.name.upper()}"


def _parameter_row(parameter: Any) -> list[str]:
    default = parameter.default
    shown = "" if default is None or default is False else f"`{default}`"
    meaning = re.sub(r"(?<!\S)--[a-z-]+", r"`\g<0>`", parameter.help or "")
    if isinstance(default, enum.Enum):
        meaning += f" It is one of {', '.join(f'`{each}`' for each in type(default))}."
    if parameter.multiple and "Repeat" not in meaning:
        meaning += " It may be repeated."
    return [f"`{_usage(parameter)}`", "required" if parameter.required else shown, meaning]


def commands_page() -> list[str]:
    commands = typer.main.get_command(app).commands
    parts = ["# Commands", "[The command line](../commands.md) has the formats and exit statuses that they share."]
    for group, names in COMMANDS.items():
        parts.append(f"## {group}")
        for name in names:
            parts += [f"### mppilab {name}", commands[name].help]
            if rows := [_parameter_row(each) for each in commands[name].params]:
                parts.append(_table(["argument", "default", "meaning"], rows))
    return parts


def pages() -> dict[Path, str]:
    made = {"keys.md": keys_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join([_NOTICE, *parts]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
