"""Helpers for trees of arrays: taking and putting rows, choosing between trees, and packing them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def blank(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def take(stacked: Any, row: Any) -> Any:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, row, keepdims=False, allow_negative_indices=False), stacked
    )


def put(stacked: Any, values: Any, *index: Any) -> Any:
    def write(leaf: Array, value: Array) -> Array:
        corner = [jnp.int32(i) for i in (*index, *[0] * value.ndim)]
        row = value.astype(leaf.dtype).reshape((1,) * len(index) + value.shape)
        return lax.dynamic_update_slice(leaf, row, corner, allow_negative_indices=False)

    return jax.tree.map(write, stacked, values)


def size_in_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def choose(condition: Array, when_true: Any, when_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def packed(tree: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The leaves end to end, in an array for each type, and the function that gives the tree back."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    types, forms = list(dict.fromkeys(leaf.dtype for leaf in leaves)), [(leaf.dtype, leaf.shape) for leaf in leaves]

    def unpack(arrays: list[Array]) -> Any:
        ends, parts = dict.fromkeys(types, 0), []
        for dtype, shape in forms:
            start, ends[dtype] = ends[dtype], ends[dtype] + math.prod(shape)
            parts.append(arrays[types.index(dtype)][start : ends[dtype]].reshape(shape))
        return jax.tree.unflatten(structure, parts)

    return [jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype == each]) for each in types], unpack
