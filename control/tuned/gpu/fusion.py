"""Rewrites the body of a loop so that its many small operations join a few kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from mppilab.control.tuned.element_sources import shape_of, size_of
from mppilab.control.tuned.inlining import bind, operation_count, read, rewritten
from mppilab.control.tuned.scalars import COMBINE
from mppilab.control.tuned.trees import take

_MOST_JOINED, _MOST_REDUCED, _MOST_HOISTED = 32, 16, 16  # elements
_MOST_PAIRED = 10_000  # operations
_MOST_CONSTANT = 4096  # elements of a value that is the same in every lane


def _selected(parts: list[Array], axis: int, shape: tuple[int, ...]) -> Array:
    """`concatenate`, as a choice at each element."""
    place, joined, start = lax.broadcasted_iota(int, shape, axis), None, 0
    for part in parts:
        end = start + part.shape[axis]
        pads = [(start, shape[axis] - end) if each == axis else (0, 0) for each in range(len(shape))]
        spread = jnp.broadcast_to(part, shape) if end == start + 1 else jnp.pad(part, pads)
        joined, start = spread if joined is None else jnp.where(place >= start, spread, joined), end
    assert joined is not None
    return joined


def _elementwise(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Applies an operation, with a small concatenation or reduction rewritten as elementwise ones.

    XLA ends a kernel at each of those, however small.
    """
    name, parameters = equation.primitive.name, equation.params
    if name in ("concatenate", "stack") and size_of(equation.outvars[0]) <= _MOST_JOINED:
        axis = parameters["axis" if name == "stack" else "dimension"]
        parts = [jnp.expand_dims(each, axis) if name == "stack" else jnp.asarray(each) for each in operands]
        return [_selected(parts, axis, shape_of(equation.outvars[0]))]
    if name.startswith("reduce_") and name in COMBINE and 0 < np.size(operands[0]) <= _MOST_REDUCED:
        axes = parameters["axes"]
        terms = jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, *shape_of(equation.outvars[0]))
        return [functools.reduce(COMBINE[name], [terms[i] for i in range(len(terms))])]
    return bind(equation, *operands)


def _evaluate(equation: JaxprEqn, values: dict[Any, Any]) -> None:
    values.update(zip(equation.outvars, bind(equation, *read(equation.invars, values)), strict=True))


def scanned(function: Callable[..., Any], start: Any, rows: Any, length: int) -> Any:
    """As `lax.scan`. Small work that depends on no argument is done first, since XLA leaves it in a GPU's loop."""
    examples = start, take(rows, 0)
    traced, shapes = jax.make_jaxpr(functools.partial(rewritten, function, _elementwise), return_shape=True)(*examples)
    jaxpr, later = traced.jaxpr, []
    fixed = dict[Any, Any](zip(jaxpr.constvars, traced.consts, strict=True))
    constant = set[Any]()  # made of literals alone, so that all the lanes share one copy
    for equation in jaxpr.eqns:
        ready = not equation.effects and all(isinstance(each, Literal) or each in fixed for each in equation.invars)
        is_constant = all(isinstance(each, Literal) or each in constant for each in equation.invars)
        # A broadcast costs no kernel inside the loop, and would be read from memory if it were made ahead.
        most = _MOST_CONSTANT if is_constant and equation.primitive.name != "broadcast_in_dim" else _MOST_HOISTED
        if ready and all(size_of(each) <= most for each in equation.outvars):
            _evaluate(equation, fixed)
            constant.update(equation.outvars if is_constant else ())
        else:
            later.append(equation)

    def body(*arguments: Any) -> Any:
        values = fixed | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for equation in later:
            _evaluate(equation, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars, values))

    # With two steps a turn, XLA need not copy each array that a step both reads and replaces. That is a fifth of the
    # kernels of a short step, and not worth the compiling for a long one.
    is_short = operation_count(jaxpr) <= _MOST_PAIRED and all(each.primitive.name != "scan" for each in later)
    return lax.scan(body, start, rows, length, unroll=2 if is_short else 1)
