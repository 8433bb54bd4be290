"""Rewrites a function of small arrays as the same arithmetic on separate numbers.

A system is written for one state, with ordinary slices, sums and matrix products. Under `vmap` those become
arrays with a short axis, which XLA runs as many small loops. With each component a number of its own, the
only axis left is that of the rollouts. A long reduction, such as over a track's points, becomes a loop over its
rows. A large matrix product, and whatever has no rule here, stays whole.
"""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from mppilab.control.tuned.element_sources import Window, dtype_of, positions, shape_of, size_of
from mppilab.control.tuned.elementary import vector_friendly
from mppilab.control.tuned.inlining import value_of
from mppilab.control.tuned.varying_elements import REDUCTIONS, Reach, is_elementwise, operation

_LONGEST_UNROLLED = 48  # terms of a reduction
_MOST_PRODUCTS = 512  # multiplications in a matrix product that is written out
_SHORT = 16  # elements
_MOST_LOOPS = 8  # a long reduction is split only if it has at most this many results
_MOST_NODES = 20_000
_DEEPEST = 100  # far within Python's own limit, so that the caller's depth cannot change the form
_POLYNOMIAL_SIZE = 20

COMBINE: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_min": lax.min,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
    "argmin": lambda best, value: ~(value >= best) & (best == best),  # whether the value wins; the first NaN does
    "argmax": lambda best, value: ~(value <= best) & (best == best),
}

# A flat position in an array, or one for each row of a long reduction.
At = Any


class TooLarge(Exception):
    """The rewrite would compile more slowly than it could repay."""


class _Ragged(Exception):
    """The rows of a long reduction are not all computed alike."""


@dataclass(frozen=True, eq=False)
class Node:
    """One number of each rollout, or with kind `pack` or `whole`, arrays. See `emission` for the kinds."""

    kind: str
    detail: Any
    args: tuple["Node", ...]
    by_row: bool
    size: int  # roughly, in machine instructions


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return jnp.where(condition, chosen, other)


class Scalars:
    """The graph of `Node`s for a flat program. `element` gives the node for one element of a variable."""

    def __init__(self, reach: Reach) -> None:
        self._reach, self._depth = reach, 0
        self.nodes: dict[Hashable, Node] = {}  # each after its arguments
        self._elements: dict[Hashable, Node] = {}
        self._whole: set[Any] = set()
        for equation in reach.jaxpr.eqns:
            varying = [result for result in equation.outvars if result in reach.varies]
            if varying and not self._splits(equation):
                self._whole.update(varying)
            try:  # in order, so that no element is far from known ones
                for result in (each for each in varying if size_of(each) <= _LONGEST_UNROLLED):
                    for at in np.flatnonzero(reach.varies[result]):
                        self.element(result, at)
            except _Ragged:
                self._whole.update(varying)

    def _splits(self, equation: JaxprEqn) -> bool:
        """Whether the operation is rewritten number by number. Otherwise it stays whole."""
        name, results = equation.primitive.name, size_of(equation.outvars[0])
        is_plain = all(isinstance(dtype_of(each), np.dtype) for each in (*equation.invars, *equation.outvars))
        of_whole = any(self._is_whole(each) and size_of(each) > _SHORT for each in equation.invars)
        if not is_plain or not all(map(size_of, equation.invars)):
            return is_plain and self._reach.sources(equation) is not None
        if is_elementwise(equation) or self._reach.sources(equation) is not None:
            return not (of_whole and results > _SHORT)
        if name in REDUCTIONS or name == "dot_general":
            terms = self._terms(equation)[0].shape[1]
            if name == "dot_general" and {dtype_of(each) for each in (*equation.invars, *equation.outvars)} != {
                np.dtype("f")
            }:
                return False
            if terms > _LONGEST_UNROLLED:
                return not of_whole and results <= (2 if name == "dot_general" else _MOST_LOOPS)
            return not of_whole and (name != "dot_general" or terms <= 4 or terms * results <= _MOST_PRODUCTS)
        if name == "cumsum":
            return results <= _LONGEST_UNROLLED
        table = equation.invars[0]
        return Window.of_read(equation) is not None and (self._reach.mask(table) is None or size_of(table) <= _SHORT)

    def _is_whole(self, variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in self._whole

    def _node(self, kind: str, detail: Any, *args: Node, name: Hashable = None, size: int = 1) -> Node:
        identity = kind, detail if name is None else name, *map(id, args)
        if identity not in self.nodes:
            if len(self.nodes) > _MOST_NODES:
                raise TooLarge
            by_row = kind == "rows" or (kind != "fold" and any(each.by_row for each in args))
            self.nodes[identity] = Node(kind, detail, args, by_row, size if args else 0)
        return self.nodes[identity]

    def _apply(self, function: Callable[..., Any], *args: Node) -> Node:
        return self._node("apply", function, *args)

    def _constant(self, value: Any) -> Node:
        return self._node("constant", value, name=(value.dtype, value.tobytes()))

    def element(self, variable: Any, at: At) -> Node:
        if isinstance(variable, Literal) and not shape_of(variable):
            return self._constant(value_of(variable))
        at = int(np.ravel(at)[0]) if np.ptp(at) == 0 else at
        identity = id(variable), at if isinstance(at, int) else at.tobytes()
        if identity not in self._elements:
            if self._depth > _DEEPEST:
                raise TooLarge
            self._depth += 1
            try:
                self._elements[identity] = self._element(variable, at, identity)
            finally:
                self._depth -= 1
        return self._elements[identity]

    def _element(self, variable: Any, at: At, identity: Hashable) -> Node:
        mask, by_row = self._reach.mask(variable), not isinstance(at, int)
        if isinstance(variable, Literal):
            raise TooLarge
        equation = self._reach.producers.get(variable)
        places = (
            self._reach.sources(equation) if equation and mask is not None and not self._is_whole(variable) else None
        )
        if equation and places is not None:
            ends = np.cumsum([0, *map(size_of, equation.invars)])
            place = places[equation.outvars.index(variable)][at]
            if np.ptp(operands := np.searchsorted(ends, place, "right") - 1) == 0:
                return self.element(equation.invars[operand := int(np.max(operands))], place - ends[operand])
        if mask is None or not mask.ravel()[at].any():
            return self._node("rows" if by_row else "shared", (variable, at), name=identity)
        if by_row and (equation is None or places is not None or self._is_whole(variable)):
            raise _Ragged
        if equation is None:
            return self._node("argument", (self._reach.jaxpr.invars.index(variable), at))
        if self._is_whole(variable):
            return self._node("unpack", at, self._array(variable), size=0)
        return self._computed(equation, at)

    def _computed(self, equation: JaxprEqn, at: At) -> Node:
        name, shape = equation.primitive.name, shape_of(equation.outvars[0])
        if is_elementwise(equation):
            index = np.unravel_index(at, shape) if shape else ()
            places = [
                np.ravel_multi_index(index, shape_of(each), "clip") if shape_of(each) else 0 for each in equation.invars
            ]
            size = _POLYNOMIAL_SIZE if vector_friendly(equation) else 1
            args = map(self.element, equation.invars, places)
            return self._node("operation", operation(equation), *args, name=(name, repr(equation.params)), size=size)
        if name in REDUCTIONS or name == "dot_general":
            return self._reduced(equation, at)
        if name == "cumsum":
            if not isinstance(at, int):
                raise _Ragged
            axis, line = equation.params["axis"], list[Any](np.unravel_index(at, shape))
            line[axis] = slice(line[axis], None, 1 if equation.params["reverse"] else -1)
            terms = [self.element(equation.invars[0], each) for each in positions(equation.invars[0])[*line][::-1]]
            return functools.reduce(functools.partial(self._apply, lax.add), terms)
        return self._looked_up(equation, at)

    @staticmethod
    def _terms(equation: JaxprEqn) -> list[np.ndarray]:
        """For each operand of a reduction or a product, its positions as (results, terms)."""
        if equation.primitive.name != "dot_general":
            ids, axes = positions(equation.invars[0]), equation.params["axes"]
            return [np.moveaxis(ids, axes, range(-len(axes), 0)).reshape(size_of(equation.outvars[0]), -1)]
        sides = []
        for operand, summed, batch in zip(equation.invars, *equation.params["dimension_numbers"], strict=True):
            shape = shape_of(operand)
            order = [*batch, *(axis for axis in range(len(shape)) if axis not in (*batch, *summed)), *summed]
            batches, terms = (math.prod(shape[axis] for axis in axes) for axes in (batch, summed))
            sides.append(positions(operand).transpose(order).reshape(batches, -1, terms))
        paired = np.broadcast_arrays(sides[0][:, :, None], sides[1][:, None])
        return [each.reshape(-1, each.shape[-1]) for each in paired]

    def _reduced(self, equation: JaxprEqn, at: At) -> Node:
        how = "reduce_sum" if equation.primitive.name == "dot_general" else equation.primitive.name
        places = [each[at] for each in self._terms(equation)]
        count = places[0].shape[-1]

        def term(which: Any) -> Node:
            factors = [self.element(each, at[..., which]) for each, at in zip(equation.invars, places, strict=True)]
            return functools.reduce(functools.partial(self._apply, lax.mul), factors)

        if count > _LONGEST_UNROLLED:
            if not (body := term(slice(None))).by_row:
                raise _Ragged
            return self._node("fold", (how, count), body)
        best, position = term(0), self._constant(np.int32(0))
        for which in range(1, count):
            combined = self._apply(COMBINE[how], best, value := term(which))
            if how.startswith("arg"):
                position = self._apply(_where, combined, self._constant(np.int32(which)), position)
                combined = self._apply(_where, combined, value, best)
            best = combined
        return position if how.startswith("arg") else best

    def _looked_up(self, equation: JaxprEqn, at: At) -> Node:
        window, table = Window.of_read(equation), equation.invars[0]
        assert window is not None
        if np.ptp(window.offsets[at]):
            raise _Ragged
        place, inside = self._constant(np.int32(np.max(window.offsets[at]))), self._constant(np.True_)
        for operand, index_at, stride, limit in zip(
            window.index_operands, window.index_at, window.strides, window.limits, strict=True
        ):
            index = self._apply(jnp.int32, self.element(equation.invars[operand], index_at[at]))
            clamped = self._apply(lax.clamp, self._constant(np.int32(0)), index, self._constant(np.int32(limit)))
            place = self._apply(lax.add, place, self._apply(lax.mul, clamped, self._constant(np.int32(stride))))
            inside = self._apply(lax.bitwise_and, inside, self._apply(lax.eq, clamped, index))
        if self._reach.mask(table) is None:
            found = self._node("look-up", None, self._array(table), place, size=4)
        else:
            found = self.element(table, 0)
            for each in range(1, size_of(table)):
                is_here = self._apply(lax.eq, place, self._constant(np.int32(each)))
                found = self._apply(_where, is_here, self.element(table, each), found)
        if window.clamps:
            return found
        fill = np.asarray(equation.params["fill_value"], dtype_of(table))
        return self._apply(_where, inside, found, self._constant(fill))

    def _array(self, variable: Any) -> Node:
        """A node for the whole variable.

        It is one array that all the rollouts share, or one with the rollouts along a last axis.
        """
        if isinstance(variable, Literal):
            return self._constant(value_of(variable))
        if self._reach.mask(variable) is None:
            return self._node("shared", (variable, None), name=id(variable))
        equation = self._reach.producers.get(variable)
        if equation is None or (size_of(variable) <= _SHORT and not self._is_whole(variable)):
            return self._node(
                "pack", shape_of(variable), *(self.element(variable, i) for i in range(size_of(variable)))
            )
        if (identity := (id(variable), None)) not in self._elements:
            results = self._node("whole", equation, *map(self._array, equation.invars), name=id(equation), size=8)
            self._elements[identity] = self._node("result", equation.outvars.index(variable), results, size=0)
        return self._elements[identity]
