"""A function as one flat list of operations: no calls, branches, short loops or writes into arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from mppilab.control.tuned.element_sources import Window, is_known

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_WRITES: dict[str, Callable[[Array, Array], Array]] = {
    "dynamic_update_slice": lambda _, new: new,
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
_UNROLLED_OPERATIONS = 1500  # a loop is unrolled up to this many operations, over all its turns
_SMALL = 4096  # elements

Rewrite = Callable[..., list[Any]]  # takes what `bind` does


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def read(variables: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    return [value_of(each) if isinstance(each, Literal) else values[each] for each in variables]


def operation_count(jaxpr: Jaxpr) -> int:
    return sum(1 + sum(map(operation_count, jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def _call(inner: Any, operands: Sequence[Any], rewrite: Rewrite) -> list[Any]:
    jaxpr = getattr(inner, "jaxpr", inner)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(inner, "consts", ()), *operands], strict=True))
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars, values), rewrite), strict=True))
    return read(jaxpr.outvars, values)


def _unrolled(loop: dict[str, Any], operands: list[Any], rewrite: Rewrite) -> list[Any]:
    fixed, carried = loop["num_consts"], loop["num_carry"]
    carry, rows = operands[fixed : fixed + carried], {}
    for turn in range(loop["length"])[:: -1 if loop["reverse"] else 1]:
        results = _call(
            loop["jaxpr"], [*operands[:fixed], *carry, *(each[turn] for each in operands[fixed + carried :])], rewrite
        )
        carry, rows[turn] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*(rows[turn] for turn in sorted(rows)), strict=True))]


def _written(equation: JaxprEqn, operands: list[Any]) -> Array | None:
    """Rewrites a write at known, distinct places as a gather from the old elements and the new.

    None for any other write.
    """
    window = Window.of_write(equation)
    update = operands[1 if equation.primitive.name == "dynamic_update_slice" else 2]
    places = window and window.known_places([operands[i] for i in window.index_operands])
    if places is None or len(set(places)) < len(places):
        return None
    old = jnp.ravel(operands[0])
    order = np.arange(len(old))
    order[places] = len(old) + np.arange(len(places))
    new = _WRITES[equation.primitive.name](old[places], jnp.ravel(update))
    return jnp.concatenate([old, new])[order].reshape(np.shape(operands[0]))


def _apply(equation: JaxprEqn, operands: list[Any], rewrite: Rewrite) -> list[Any]:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS and _CALLS[name] in parameters:
        return _call(parameters[_CALLS[name]], operands, rewrite)
    if name == "cond":  # as under `vmap`, every branch is computed
        branches = [_call(branch, operands[1:], rewrite) for branch in parameters["branches"]]
        return [lax.select_n(operands[0], *choices) for choices in zip(*branches, strict=True)]
    if name == "scan" and "num_carry" in parameters:
        count = parameters["length"] * operation_count(parameters["jaxpr"].jaxpr)
        if 0 < count <= _UNROLLED_OPERATIONS:
            return _unrolled(parameters, operands, rewrite)
    results: list[Any] = [each.aval for each in equation.outvars]
    if all(math.prod(getattr(each, "shape", ())) <= _SMALL for each in results):
        if name in _WRITES and (written := _written(equation, operands)) is not None:
            return [written]
        if all(map(is_known, operands)) and all(each.dtype in (np.int32, np.bool_) for each in results):
            with jax.ensure_compile_time_eval():  # so that constant indices are known
                return list(map(np.asarray, bind(equation, *operands)))
    return rewrite(equation, *operands)


def flattened(traced: ClosedJaxpr) -> ClosedJaxpr:
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in traced.in_avals]
    return jax.make_jaxpr(lambda *arguments: _call(traced, arguments, bind))(*shapes)


def rewritten(function: Callable[..., Any], rewrite: Rewrite, *arguments: Any) -> Any:
    """Calls the function, with each operation of its flat form going through `rewrite`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _call(traced, jax.tree.leaves(arguments), rewrite))
