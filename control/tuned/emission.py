"""Turns the nodes of `scalars` back into JAX operations, on vectors with a lane for each rollout."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from mppilab.control.tuned.element_sources import dtype_of, shape_of
from mppilab.control.tuned.lanes import computed_once
from mppilab.control.tuned.scalars import COMBINE, Node
from mppilab.control.tuned.varying_elements import is_elementwise, operation

_LARGEST_LOOP = 1500  # instructions; XLA's time to fuse a loop grows much faster than its size
_ROWS_SIZE = 160  # instructions in one turn of a loop over rows
_SHARED = ("constant", "shared", "rows")
_IN_MEMORY = (*_SHARED, "argument", "fold", "pack", "whole", "result")

Values = Mapping[Any, Any]


def needed_for(results: Iterable[Node], nodes: Iterable[Node]) -> list[Node]:
    """The nodes on which the results depend, in their original order."""
    needed, ordered = set(results), []
    for node in reversed(list(nodes)):
        if node in needed:
            needed.update(node.args)
            ordered.append(node)
    return ordered[::-1]


def kept_in_memory(results: Sequence[Node], nodes: Sequence[Node]) -> set[Node]:
    """Chooses the nodes to compute once and store: those with several uses, and those that end a large loop.

    An XLA loop has one result, so each result would otherwise compute again all that it shares with the others.
    """
    loops: dict[Node, set[Node]] = {node: set() for node in nodes}
    sizes: dict[Node, int] = {}
    kept = set()
    for node in nodes:
        sizes[node] = node.size + sum(sizes[each] for each in set(node.args) if each not in kept)
        if sizes[node] > _LARGEST_LOOP and not node.by_row:
            kept.add(node)
    for node in reversed(nodes):
        is_cheap = node.size <= 1 and all(each.kind in _IN_MEMORY for each in node.args)
        uses = len(loops[node]) + (node in results)
        in_rows = any(each.kind == "fold" for each in loops[node])
        if not node.by_row and (uses > 1 or in_rows) and not is_cheap:
            kept.add(node)
        has_own_loop = node in kept or node.kind in _IN_MEMORY
        for each in node.args:
            loops[each] |= {node} if has_own_loop else loops[node] | ({node} if node in results else set())
    return {node for node in kept if node.kind not in _IN_MEMORY}


def _whole(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
    """Applies an operation to whole arrays, with the rollouts along the last axis.

    Elementwise operations and vector-matrix products are written out, since `vmap` would move the rollouts to the
    front.
    """
    in_lanes = [jnp.ndim(value) > len(shape_of(each)) for each, value in zip(equation.invars, operands, strict=True)]
    if is_elementwise(equation):
        spread = [
            value if has_lanes else jnp.expand_dims(value, -1)
            for value, has_lanes in zip(operands, in_lanes, strict=True)
        ]
        return operation(equation)(*jnp.broadcast_arrays(*spread))
    if (
        equation.primitive.name == "dot_general"
        and in_lanes == [True, False]
        and len(shape_of(equation.invars[0])) == 1
    ):
        (summed, weights_summed), batch = equation.params["dimension_numbers"]
        if summed and not batch[0]:
            weights = jnp.moveaxis(operands[1], weights_summed[0], -1)
            precision, dtype = equation.params["precision"], dtype_of(equation.outvars[0])
            return [jnp.dot(weights, operands[0], precision=precision, preferred_element_type=dtype)]
    return jax.vmap(operation(equation), [-1 if each else None for each in in_lanes], -1)(*operands)


class Emitter:
    """Emits JAX operations for the nodes, and gives each node's value through `lanes`.

    `shared` holds the variables that all rollouts share, and `arguments` the lanes of each number that varies.
    """

    def __init__(self, nodes: Sequence[Node], kept: set[Node], shared: Values, arguments: Values, lanes: int) -> None:
        self._nodes, self._kept, self._shared, self._arguments, self._lanes = nodes, kept, shared, arguments, lanes
        self._values: dict[Node, Any] = {}
        for node in nodes:
            if not node.by_row:
                value = self._emit(node, [self._values.get(each) for each in node.args])
                self._values[node] = computed_once(value) if node in kept else value

    def lanes(self, node: Node) -> Array:
        return self._spread(self._values[node])

    def _spread(self, value: Any) -> Array:
        return jnp.broadcast_to(value, (self._lanes,))

    def _alike(self, values: list[Any]) -> list[Any]:
        if not any(map(jnp.ndim, values)):
            return values
        return [each if jnp.ndim(each) else lax.broadcast(each, (self._lanes,)) for each in values]

    def _emit(self, node: Node, args: list[Any]) -> Any:
        match node.kind:
            case "constant":
                return node.detail
            case "argument":
                return self._arguments[node.detail]
            case "shared":
                variable, at = node.detail
                whole = self._shared[variable]
                return whole if at is None else lax.index_in_dim(jnp.ravel(whole), at, keepdims=False)
            case "operation":
                return node.detail(*self._alike(args))[0]
            case "apply":
                return node.detail(*self._alike(args))
            case "look-up":
                return jnp.ravel(args[0]).at[args[1]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            case "pack":
                return jnp.stack(list(map(self._spread, args))).reshape(*node.detail, self._lanes)
            case "whole":
                return _whole(node.detail, args)
            case "result":
                return args[0][node.detail]
            case "unpack":
                return args[0].reshape(-1, self._lanes)[node.detail]
        return self._fold(node)

    def _fold(self, fold: Node) -> Array:
        """A reduction over many rows, a few of them in each turn of a loop."""
        (how, count), body, inside = fold.detail, fold.args[0], {fold.args[0]}
        for node in reversed(self._nodes):
            if node in inside:
                inside.update(each for each in node.args if each.by_row)
        steps = [node for node in self._nodes if node in inside and node.kind != "rows"]
        columns = [node for node in self._nodes if node in inside and node.kind == "rows"]
        table = [jnp.ravel(self._shared[variable])[at] for variable, at in (node.detail for node in columns)]

        @jax.jit
        def term(row: list[Array]) -> Array:
            values = self._values | dict(zip(columns, row, strict=True))
            for node in steps:
                values[node] = self._emit(node, [values[each] for each in node.args])
            return self._spread(values[body])

        def add_rows(carry: Array, rows: tuple[Array, list[Array]]) -> tuple[Array, None]:
            terms = [term([column[i] for column in rows[1]]) for i in range(len(rows[0]))]
            if not how.startswith("arg"):
                for value in terms:
                    carry = COMBINE[how](carry, value)
                return carry, None
            best, position = carry.real, carry.imag  # a pair, since a loop has one result
            for number, value in zip(rows[0], terms, strict=True):
                wins = COMBINE[how](best, value.astype(best.dtype))
                best, position = jnp.where(wins, value, best), jnp.where(wins, number, position)
            return lax.complex(best, position), None

        first = term([column[0] for column in table])
        carry = first.astype(jnp.complex64) if how.startswith("arg") else first
        together = max(_ROWS_SIZE // sum(node.size for node in (fold, *steps)), 1)
        end = count - (count - 1) % together
        rows = jnp.arange(count, dtype=jnp.float32), table
        carry, _ = lax.scan(add_rows, carry, jax.tree.map(lambda each: each[1:end].reshape(-1, together), rows))
        carry, _ = add_rows(carry, jax.tree.map(lambda each: each[end:], rows))
        return carry.imag.astype(jnp.int32) if how.startswith("arg") else carry
