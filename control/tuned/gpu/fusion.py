"""Rewrites the body of a loop so that its many small operations join a few kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from mppilab.control.tuned.inlining import bind, read, rewritten
from mppilab.control.tuned.movement import shape_of, size_of
from mppilab.control.tuned.scalars import COMBINE

_MOST_JOINED, _MOST_REDUCED, _MOST_HOISTED = 32, 16, 16  # elements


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
    """XLA ends a kernel at each concatenation and reduction, however small."""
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


def loop_body(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """The same function. Small work that depends on no argument is done now, since XLA leaves it in a GPU's loop."""
    traced, shapes = jax.make_jaxpr(functools.partial(rewritten, function, _elementwise), return_shape=True)(*examples)
    jaxpr, later = traced.jaxpr, []
    fixed = dict[Any, Any](zip(jaxpr.constvars, traced.consts, strict=True))
    for equation in jaxpr.eqns:
        ready = not equation.effects and all(isinstance(each, Literal) or each in fixed for each in equation.invars)
        if ready and all(size_of(each) <= _MOST_HOISTED for each in equation.outvars):
            _evaluate(equation, fixed)
        else:
            later.append(equation)

    def body(*arguments: Any) -> Any:
        values = fixed | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for equation in later:
            _evaluate(equation, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars, values))

    return body
