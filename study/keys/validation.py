"""Checks a mapping against a pydantic model, and rewords what is wrong for the spec's author."""

import collections.abc
import functools
import inspect
import json
import re
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any

import jax
from pydantic import AfterValidator, BaseModel, Field, ValidationError, create_model

from mppilab.control.parameters import annotations_of, is_array_typed, is_path_typed
from mppilab.study.errors import suggestion
from mppilab.study.keys.json_data import is_data, plain
from mppilab.study.keys.problems import Invalid, Key, Problem
from mppilab.study.keys.section import Section

_REWORDED = {
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list",
    "tuple_type": "must be a list",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
}
_WRONG_BRANCH = ("list_type", "tuple_type", "float_type", "int_type")


def _numbers_as(whole: bool, value: Any) -> Any:
    """Makes every number a float, or with `whole` an int where it can be, so that 1 and 1.0 are the same setting."""
    if isinstance(value, dict):
        return {key: _numbers_as(whole, each) for key, each in value.items()}
    if isinstance(value, list):
        return [_numbers_as(whole, each) for each in value]
    if type(value) not in (int, float):
        return value
    return int(value) if whole and value == int(value) else float(value)


def _type_of(parameter: inspect.Parameter, hints: Mapping[str, Any]) -> Any:
    """The type to check a parameter against.

    That is its annotation if a spec can hold that, or else what its default suggests.
    """
    hint, default = hints.get(parameter.name, Any), plain(parameter.default)
    if is_path_typed(parameter, hints):
        return str | None
    if hint not in (Any, list, tuple, dict, collections.abc.Sequence) and not is_array_typed(parameter):
        return hint
    if type(default) in (bool, float, str):
        return type(default)
    whole = not any(isinstance(each, float) for each in jax.tree.leaves(default))
    return Annotated[float if type(default) is int else Any, AfterValidator(functools.partial(_numbers_as, whole))]


@functools.lru_cache(maxsize=256)
def parameter_model(build: Callable[..., Any], context: int, taken: tuple[str, ...]) -> type[Section]:
    """A model of the parameters of `build` after its first `context`, without the `taken` names.

    One whose default is a function or an object is no key of the spec, and keeps that default.
    """
    hints = annotations_of(build)
    fields: dict[str, Any] = {}
    for position, parameter in enumerate(list(inspect.signature(build).parameters.values())[context:]):
        required = parameter.default is parameter.empty
        is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.name not in taken and is_named and (required or is_data(parameter.default)):
            default = ... if required else plain(parameter.default)
            # Under an alias, since a user's name may be one that pydantic keeps for itself.
            fields[f"parameter_{position}"] = _type_of(parameter, hints), Field(default, alias=parameter.name)
    return create_model("Parameters", __base__=Section, **fields)


def names_of(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def validated(model: type[BaseModel], data: Any, key: Key) -> dict[str, Any]:
    try:
        return plain(model.model_validate(data).model_dump(by_alias=True, warnings=False))
    except ValidationError as error:
        raise Invalid(*_problems(model, data, key, error)) from None


def _problems(model: type[BaseModel], data: Any, key: Key, error: ValidationError) -> Iterator[Problem]:
    details = [(_place(data, detail), detail) for detail in error.errors()]
    said: set[Key] = set()
    # Of a union's complaints, keep the one from the branch that the author meant.
    for place, detail in sorted(details, key=lambda each: each[1]["type"] in _WRONG_BRANCH):
        if not any(other[: len(place)] == place for other in said) or detail["type"] == "extra_forbidden":
            said.add(place)
            yield Problem((*key, *place), _message(model, place, detail))


def _place(data: Any, detail: Mapping[str, Any]) -> Key:
    """The error's location, without the names that pydantic gives to a union's branches."""
    place: list[str | int] = []
    for position, part in enumerate(detail["loc"], 1):
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            data = data[part]
            place.append(part)
        elif detail["type"] == "missing" and position == len(detail["loc"]):
            place.append(part)
    return tuple(place)


def _keys_at(kind: Any, place: Key) -> list[str]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        inner = {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
    elif isinstance(kind, type) and issubclass(kind, dict):
        inner = dict(getattr(kind, "__annotations__", {}))
    else:
        return [name for argument in typing.get_args(kind) for name in _keys_at(argument, place)]
    names = [part for part in place if isinstance(part, str)]
    return _keys_at(inner.get(names[0]), tuple(names[1:])) if names else list(inner)


def _message(model: type[BaseModel], place: Key, detail: Mapping[str, Any]) -> str:
    kind, given = detail["type"], detail["input"]
    if kind == "extra_forbidden":
        return unknown_key(place[-1], _keys_at(model, place[:-1]) + list(getattr(model, "other_keys", ())))
    if kind == "missing":
        return "is missing. Give it a value."
    if kind == "value_error":
        return f"{detail['ctx']['error']}."
    if kind == "literal_error":
        choices = re.findall("'(.*?)'", detail["ctx"]["expected"])
        return f"cannot be {given!r}. {suggestion(given, choices)}"
    if given is None:
        return "has no value. Give it one, or remove the key to use the default."
    text = _REWORDED.get(kind) or re.sub(r"^\w+ should| after validation.*", "", detail["msg"]).strip()
    return f"{text if text.startswith('must') else f'must {text}'}, not {json.dumps(given, default=str)[:60]}."


def unknown_key(name: object, known: list[str]) -> str:
    if ":" in str(name) or "=" in str(name):
        return "is not a key. Write `key: value`, with a space after the colon."
    return f"unknown key. {suggestion(name, known)}"
