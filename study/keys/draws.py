"""`{uniform: [low, high]}` and the other laws: keys whose value is drawn once a trial."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mppilab.control.parameters import annotations_of
from mppilab.study.keys.problems import Invalid, Key, Problem

LAWS = {
    "uniform": "[low, high]",
    "normal": "[mean, std]",
    "truncated_normal": "[mean, std, low, high]",
    "log_uniform": "[low, high]",
    "choice": "[option, option, ...]",
}
_FARTHEST_TAIL = 10  # standard deviations, beyond which float32 cannot hold a normal's shares


class Draw(NamedTuple):
    law: dict[str, list[Any]]
    middle: Any  # what the settings hold in its place
    ends: list[Any]  # values that it can take, to check against the key's own type


def is_draw(value: Any, usual: Any = None) -> bool:
    if not isinstance(value, dict) or isinstance(usual, dict):
        return False
    # `choice` is also a likely name in a mapping of the user's own.
    return bool(value.keys() & LAWS.keys() - {"choice"}) or (len(value) == 1 and isinstance(value.get("choice"), list))


def _numbers(given: Any, usual: Any) -> list[np.ndarray] | None:
    """A law's numbers as arrays of one shape, or None if they are not numbers.

    Single numbers take the shape of a `usual` vector, so that each of its components is drawn on its own.
    """
    if not all(type(each) in (int, float) for each in jax.tree.leaves(given, lambda each: each is None)):
        return None
    try:
        parts = np.broadcast_arrays(*(np.array(each, float) for each in given))
    except (TypeError, ValueError):
        return None
    if parts and parts[0].ndim == 0 and isinstance(usual, list) and not any(isinstance(each, dict) for each in usual):
        return [np.full(np.shape(usual), each) for each in parts]
    return list(parts)


def _choice(options: list[Any], usual: Any, key: Key, takes_anything: bool) -> Draw:
    if len(options) < 2:
        raise Invalid(Problem(key, "needs two options or more."))
    if takes_anything:
        return Draw({"choice": options}, options[0], options)
    if (parts := _numbers(options, usual)) is None or len({np.shape(each) for each in options}) > 1:
        raise Invalid(Problem(key, "must list numbers, or lists of one length. Sweep anything else."))
    ends = [each.tolist() for each in parts]
    return Draw({"choice": np.array(options, float).tolist()}, ends[0], ends)


def _flaw(kind: str, first: np.ndarray, second: np.ndarray, *limits: np.ndarray) -> str:
    """The requirement that a law's numbers break, such as "with low below high", or "" if they are sound."""
    if kind == "normal":
        return "with no negative std" if (second < 0).any() else ""
    low, high = limits or (first, second)
    if (low > high).any() or (low == high).all():
        return "with low below high"
    if kind == "log_uniform":
        return "with low above 0" if (low <= 0).any() else ""
    if limits and (second <= 0).any():
        return "with std above 0"
    if limits and (np.abs(np.clip(first, low, high) - first) > _FARTHEST_TAIL * second).any():
        return f"with the range within {_FARTHEST_TAIL} std of the mean"
    return ""


def read_draw(written: dict[str, Any], usual: Any, key: Key, takes_anything: bool = False) -> Draw:
    """Checks a draw as a spec writes it.

    `usual` is the key's default. With `takes_anything`, the options of a choice need not be numbers.
    """
    if len(written) != 1:
        raise Invalid(Problem(key, f"needs one of {', '.join(f'{kind}: {form}' for kind, form in LAWS.items())}."))
    ((kind, given),) = written.items()
    if kind == "choice":
        return _choice(given, usual, (*key, kind), takes_anything)
    count, word = (4, "four") if kind == "truncated_normal" else (2, "two")
    if (parts := _numbers(given, usual)) is None or len(parts) != count:
        raise Invalid(Problem((*key, kind), f"must be {LAWS[kind]}: {word} numbers, or {word} lists of one length."))
    if flaw := _flaw(kind, *parts):
        raise Invalid(Problem((*key, kind), f"must be {LAWS[kind]} {flaw}, not {given}."))
    first, second, *limits = parts
    law = [each.tolist() for each in parts]
    if kind == "normal":
        return Draw({kind: law}, law[0], law[:1])
    if limits:
        return Draw({kind: law}, np.clip(first, limits[0], limits[1]).tolist(), law[2:])
    middle = (first + second) / 2 if kind == "uniform" else np.sqrt(first * second)
    return Draw({kind: law}, middle.tolist(), law)


def check_drawable(build: Callable[..., Any], name: str, key: Key) -> None:
    hint = annotations_of(build).get(name)
    if getattr(hint, "__origin__", hint) in (int, bool, str):
        raise Invalid(Problem(key, "shapes the compiled trial, so it cannot be drawn. Sweep it instead."))


def written_draws(section: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each draw in the section, with the keys that lead to it."""
    for name, value in section.items():
        if is_draw(value):
            yield (*path, name), value
        elif isinstance(value, dict):
            yield from written_draws(value, (*path, name))
