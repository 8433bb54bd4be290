"""Where each element of a result comes from, for operations that only move elements about."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn


def is_known(value: Any) -> bool:
    return value is not None and not isinstance(value, jax.core.Tracer)


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def dtype_of(variable: Any) -> Any:
    return variable.aval.dtype


def size_of(variable: Any) -> int:
    return math.prod(shape_of(variable))


def positions(variable: Any) -> np.ndarray:
    return np.arange(size_of(variable)).reshape(shape_of(variable))


class Window(NamedTuple):
    """Element e of an indexed read or write is at offsets[e] + Σ_k strides[k] · index_k in the flat array.

    index_k is element `index_at[k][e]` of operand `index_operands[k]`, and must lie in 0 … limits[k].
    """

    offsets: np.ndarray
    strides: list[int]
    limits: list[int]
    index_operands: list[int]
    index_at: list[np.ndarray]
    clamps: bool  # an index outside its limits; otherwise a read gives a fill value

    @classmethod
    def _of(cls, table: Any, sizes: Sequence[int], along: Any, axes: Sequence[int], *indexing: Any) -> "Window":
        shape = shape_of(table)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        offsets = np.asarray(strides, int) @ along
        return cls(offsets, [strides[i] for i in axes], [shape[i] - sizes[i] for i in axes], *indexing)

    @classmethod
    def _sliced(cls, equation: JaxprEqn, sizes: Sequence[int], first_index: int) -> "Window":
        along, axes = np.indices(sizes).reshape(len(sizes), -1), range(len(sizes))
        zeros = [np.zeros(along.shape[1], int)] * len(sizes)
        return cls._of(equation.invars[0], sizes, along, axes, [first_index + axis for axis in axes], zeros, True)

    @classmethod
    def _gathered(cls, equation: JaxprEqn, piece: Any, window_axes: Any, dropped: Any, indexed: Any) -> "Window":
        table, shape = equation.invars[0], shape_of(piece)
        grid = np.indices(shape).reshape(len(shape), size_of(piece))
        along, sizes = np.zeros((len(shape_of(table)), size_of(piece)), int), [1] * len(shape_of(table))
        for axis, own in zip((i for i in range(len(sizes)) if i not in dropped), window_axes, strict=True):
            along[axis], sizes[axis] = grid[own], shape[own]
        batch = tuple(grid[axis] for axis in range(len(shape)) if axis not in window_axes)
        at = np.broadcast_to(positions(equation.invars[1])[batch], (size_of(piece), len(indexed)))
        clamps = equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP
        return cls._of(table, sizes, along, indexed, [1] * len(indexed), list(at.T), clamps)

    @classmethod
    def of_read(cls, equation: JaxprEqn) -> "Window | None":
        numbers, name = equation.params.get("dimension_numbers"), equation.primitive.name
        if name == "dynamic_slice" and shape_of(equation.invars[0]):
            return cls._sliced(equation, equation.params["slice_sizes"], 1)
        if name != "gather" or numbers is None or numbers.operand_batching_dims:
            return None
        axes = numbers.offset_dims, numbers.collapsed_slice_dims, numbers.start_index_map
        return cls._gathered(equation, equation.outvars[0], *axes)

    @classmethod
    def of_write(cls, equation: JaxprEqn) -> "Window | None":
        if (numbers := equation.params.get("dimension_numbers")) is None:
            return cls._sliced(equation, shape_of(equation.invars[1]), 2) if shape_of(equation.invars[0]) else None
        if numbers.operand_batching_dims:
            return None
        axes = numbers.update_window_dims, numbers.inserted_window_dims, numbers.scatter_dims_to_operand_dims
        return cls._gathered(equation, equation.invars[2], *axes)

    def known_places(self, indices: Sequence[Any]) -> np.ndarray | None:
        """The flat places, if the index operands have known values that are all within their limits."""
        if not all(map(is_known, indices)):
            return None
        places = self.offsets
        for values, at, stride, limit in zip(indices, self.index_at, self.strides, self.limits, strict=True):
            index = np.ravel(values)[at]
            if ((index < 0) | (index > limit)).any():
                return None
            places = places + stride * index
        return places


def _broadcast(ids: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, ids.shape, strict=True))
    return np.broadcast_to(ids.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(ids: Any, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return ids[(*map(slice, start_indices, limit_indices, strides or [1] * ids.ndim), ...)]


def _pad(ids: np.ndarray, fill: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = ids.shape[axis]
        source, gap = np.divmod(np.arange(before + after + count + between * max(count - 1, 0)) - before, between + 1)
        source = np.where((gap == 0) & (source >= 0) & (source < count), source, count)
        ids = np.insert(ids, count, fill, axis).take(source, axis)
    return ids


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "copy": lambda ids: ids,
    "stop_gradient": lambda ids: ids,
    "squeeze": lambda ids, dimensions: ids,
    "reshape": lambda ids, dimensions, **_: ids.transpose(dimensions or tuple(range(ids.ndim))),
    "rev": lambda ids, dimensions: np.flip(ids, tuple(dimensions)),
    "tile": lambda ids, reps: np.tile(ids, reps),
    "transpose": lambda ids, permutation: ids.transpose(permutation),
    "concatenate": lambda *ids, dimension: np.concatenate(ids, dimension),
    "stack": lambda *ids, axis: np.stack(ids, axis),
    "split": lambda ids, sizes, axis: np.split(ids, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda ids, axis: list(np.moveaxis(ids, axis, 0)),
}


def sources(equation: JaxprEqn, known: Callable[[Any], Any]) -> list[np.ndarray] | None:
    """Where each element of a move's results comes from, or None if the operation is no move.

    Each result gets an array of positions in the flat operands, laid end to end. `known` gives an operand's value, or
    None.
    """
    if equation.primitive.name in _MOVES:
        ends = np.cumsum([0, *map(size_of, equation.invars)])
        ids = [positions(operand) + start for operand, start in zip(equation.invars, ends, strict=False)]
        moved = _MOVES[equation.primitive.name](*ids, **equation.params)
        return list(map(np.ravel, moved if equation.primitive.multiple_results else [moved]))
    if window := Window.of_read(equation):
        places = window.known_places([known(equation.invars[i]) for i in window.index_operands])
        return None if places is None else [places]
    return None
