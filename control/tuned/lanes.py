"""Work across the rollouts, in forms that XLA's CPU backend turns into vector instructions.

A GPU's compiler does better without these forms, so for the wide layout each is the plain operation.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_VECTOR = 16  # float32 lanes in the widest CPU registers
_FOR_A_GPU = ContextVar("for_a_gpu", default=False)

for_a_gpu = _FOR_A_GPU.get


@contextlib.contextmanager
def tracing_for_a_gpu() -> Iterator[None]:
    token = _FOR_A_GPU.set(True)
    try:
        with jax.default_matmul_precision("highest"):  # or it would round the user's products to TF32
            yield
    finally:
        _FOR_A_GPU.reset(token)


def _reduce(combine: Callable[[Array, Array], Array], finish: Callable[..., Array], values: Array) -> Array:
    """Reduces the last axis by folding it onto itself first, since XLA's own reduction takes one element at a time."""
    while (count := values.shape[-1]) >= 2 * _VECTOR and not for_a_gpu():
        parts = min(8, count // _VECTOR)
        size = count // parts
        folded = functools.reduce(combine, [values[..., i * size : (i + 1) * size] for i in range(parts)])
        values = folded if size * parts == count else jnp.concatenate([folded, values[..., size * parts :]], -1)
    return finish(values, axis=-1)


def lane_sum(values: Array) -> Array:
    return _reduce(jnp.add, jnp.sum, values)


def lane_min(values: Array) -> Array:
    """The minimum along the last axis. The values must hold no NaN."""
    return _reduce(lambda a, b: jnp.where(a < b, a, b), jnp.min, values)


def kth_smallest(values: Array, k: Array) -> Array:
    """The k-th smallest value, counting from 1.

    The values must hold no NaN. It is found bit by bit, since a sort would split the compiled episode into many
    kernels.
    """

    def flip(bits: Array) -> Array:  # between a float's bits and an integer of the same order
        return jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)

    keys = flip(lax.bitcast_convert_type(values, jnp.int32))

    def settle(bit: Array, found: Array) -> Array:
        trial = found + (1 << (31 - bit))  # the first addition wraps from the lowest integer to zero
        return jnp.where(lane_sum((keys < trial).astype(jnp.int32)) < k, trial, found)

    return lax.bitcast_convert_type(flip(lax.fori_loop(0, 32, settle, jnp.int32(-(2**31)))), jnp.float32)


def computed_once(values: Array) -> Array:
    """Returns the values unchanged, but stops XLA from computing them again for each use.

    XLA repeats a cheap-looking calculation, but never a division, so this divides by 1. XLA cannot tell that the
    divisor is 1, and LLVM can, so the division costs nothing.
    """
    if for_a_gpu() or values.dtype not in (jnp.float32, jnp.int32, jnp.uint32):
        return values
    is_odd = lax.bitcast_convert_type(values, jnp.int32) | 1 != 0
    return lax.div(values, jnp.where(is_odd, 1, 2).astype(values.dtype))


def lane_rows(array: Array) -> list[Array]:
    """Splits an array into its rows along the last axis, as slices of the flat array.

    Slices of another rank would split XLA's loop, and slices of unlike shapes would each be copied.
    """
    flat, lanes = array.ravel(), array.shape[-1]
    return [flat[first : first + lanes] for first in range(0, flat.size, lanes)]


def any_negative(values: Sequence[Array]) -> Array:
    """Whether any has its sign bit set: half an instruction each, where comparing takes two."""
    bits = [lax.bitcast_convert_type(jnp.asarray(value, jnp.float32), jnp.int32) for value in values]
    return functools.reduce(jnp.bitwise_or, bits, jnp.int32(0)) < 0
