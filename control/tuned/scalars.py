"""Rewrites a function of small arrays as the same arithmetic on separate numbers.

A system is written for one state, with ordinary slices, sums and matrix products. Under `vmap` those
become arrays with a short axis, which XLA runs as many small loops. With each component a number of its
own, a whole rollout fuses into one vector loop over the samples. What has no rule here runs unchanged.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from mppilab.control.tuned.elementary import sin_cos

_LARGEST = 256  # elements; a larger array stays whole

_ELEMENTWISE = frozenset(
    """abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf
    exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_POLYNOMIAL: dict[str, Callable[[Array], Array]] = {
    "sin": lambda angle: sin_cos(angle)[0],
    "cos": lambda angle: sin_cos(angle)[1],
    "tan": lambda angle: operator.truediv(*sin_cos(angle)),
}
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_min": lax.min,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def _parts(values: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    parts = np.empty(len(values), object)
    for position, value in enumerate(values):
        parts[position] = value
    return parts.reshape(shape)


def _is_split(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _split(value: Any) -> np.ndarray:
    if _is_split(value):
        return value
    if np.ndim(value) == 0:
        return _parts([value], ())
    return _parts([value[index] for index in np.ndindex(value.shape)], value.shape)


def _whole(value: Any) -> Any:
    if not _is_split(value):
        return value
    return value[()] if value.ndim == 0 else jnp.stack(list(value.flat)).reshape(value.shape)


def _broadcast(parts: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, parts.shape, strict=True))
    return np.broadcast_to(parts.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(parts: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return parts[(*map(slice, start_indices, limit_indices, strides or [1] * parts.ndim), ...)]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda parts, dimensions: parts.squeeze(tuple(dimensions)),
    "transpose": lambda parts, permutation: parts.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "split": lambda parts, sizes, axis: np.split(parts, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda parts, axis: [np.moveaxis(parts, axis, 0)[i, ...] for i in range(parts.shape[axis])],
    "reshape": lambda parts, new_sizes, dimensions, **_: parts.transpose(
        dimensions or tuple(range(parts.ndim))
    ).reshape(new_sizes),
}


def _bind(equation: JaxprEqn, *operands: Any) -> Any:
    parameters = equation.primitive.get_bind_params(equation.params)
    return equation.primitive.bind(*operands, **parameters)


def _reduce(combine: Callable[[Any, Any], Any], parts: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(parts, axes, range(-len(axes), 0))
    kept = moved.shape[: parts.ndim - len(axes)]
    return _parts([functools.reduce(combine, moved[(*index, ...)].flat) for index in np.ndindex(kept)], kept)


def _product(left: np.ndarray, right: np.ndarray, contracted: Any) -> np.ndarray:
    pairs = _parts([a * b for a in left.flat for b in right.flat], left.shape + right.shape)
    remaining = list(range(pairs.ndim))
    for on_left, on_right in zip(*contracted, strict=True):
        axes = (on_left, left.ndim + on_right)
        pairs = pairs.diagonal(0, *map(remaining.index, axes))
        remaining = [axis for axis in remaining if axis not in axes] + [-1]
    return _reduce(operator.add, pairs, [i for i, axis in enumerate(remaining) if axis == -1])


def _apply(equation: JaxprEqn, operands: list[Any]) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        inner = parameters[_CALLS[name]]
        return _evaluate(inner.jaxpr, inner.consts, operands)
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if all(0 < each.size <= _LARGEST for each in types):
        if name in _ELEMENTWISE:
            function = functools.partial(_bind, equation)
            if name in _POLYNOMIAL and types[0].dtype == np.float32:
                function = _POLYNOMIAL[name]  # type: ignore[assignment]
            columns = [np.broadcast_to(_split(operand), types[-1].shape).flat for operand in operands]
            return _parts(list(map(function, *columns)), types[-1].shape)
        if name in _MOVES:
            return _MOVES[name](*map(_split, operands), **parameters)
        if name in _REDUCTIONS:
            return _reduce(_REDUCTIONS[name], _split(operands[0]), parameters["axes"])
        if name == "dot_general" and types[0].size * types[1].size <= 4 * _LARGEST:
            contracted, batched = parameters["dimension_numbers"]
            if not batched[0] and all(each.dtype == np.float32 for each in types):
                return _product(_split(operands[0]), _split(operands[1]), contracted)
    return _bind(equation, *map(_whole, operands))


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        return values[variable]

    for equation in jaxpr.eqns:
        result = _apply(equation, [read(variable) for variable in equation.invars])
        results = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def on_scalars(function: Callable[..., Any], *vectors: Sequence[Array]) -> list[list[Array]]:
    """Calls `function` on vectors that are given as lists of numbers, and returns its results likewise."""
    shapes = [jax.ShapeDtypeStruct((len(vector),), jnp.float32) for vector in vectors]
    traced = jax.make_jaxpr(function)(*shapes)
    results = _evaluate(traced.jaxpr, traced.consts, [_parts(vector, (len(vector),)) for vector in vectors])
    return [list(_split(result).flat) for result in results]
