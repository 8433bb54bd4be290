"""`{uniform: [low, high]}` and `{normal: [mean, std]}`: keys whose value is drawn once a trial."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mppilab.control.parameters import annotations_of
from mppilab.study.keys.problems import Invalid, Key, Problem

_LAWS = {"uniform": "[low, high]", "normal": "[mean, std]"}


class Draw(NamedTuple):
    law: dict[str, list[Any]]
    middle: Any  # what the settings hold in its place
    ends: list[Any]  # values that it can take, to check against the key's own type


def is_draw(value: Any, usual: Any = None) -> bool:
    return isinstance(value, dict) and not isinstance(usual, dict) and bool(value.keys() & _LAWS.keys())


def read_draw(written: dict[str, Any], usual: Any, key: Key) -> Draw:
    """Two single numbers draw each component of a vector on its own."""
    if len(written) != 1:
        raise Invalid(Problem(key, "needs one of uniform: [low, high], normal: [mean, std]."))
    ((kind, pair),) = written.items()
    try:
        if not all(type(each) in (int, float) for each in jax.tree.leaves(pair, lambda each: each is None)):
            raise TypeError
        first, second = np.broadcast_arrays(*(np.array(each, float) for each in pair))
    except (TypeError, ValueError):
        message = f"must be {_LAWS[kind]}: two numbers, or two lists of one length."
        raise Invalid(Problem((*key, kind), message)) from None
    if first.ndim == 0 and isinstance(usual, list) and not any(isinstance(each, dict) for each in usual):
        first, second = (np.full(np.shape(usual), each) for each in (first, second))
    if kind == "uniform" and ((first > second).any() or (first == second).all()):
        raise Invalid(Problem((*key, kind), f"must be [low, high] with low below high, not {pair}."))
    if kind == "normal" and (second < 0).any():
        raise Invalid(Problem((*key, kind), f"must be [mean, std] with no negative std, not {pair}."))
    law = {kind: [first.tolist(), second.tolist()]}
    return (
        Draw(law, ((first + second) / 2).tolist(), law[kind])
        if kind == "uniform"
        else Draw(law, law[kind][0], law[kind][:1])
    )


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
