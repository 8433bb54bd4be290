"""The random stream. It is part of the store's format, so it is written out here and not left to JAX.

A number depends only on (seed, trial, purpose, episode, step, position):

    key  = Threefry(seed, (trial, purpose << 24 | episode))
    bits = Threefry(key, (step, pair << 20 | column))

and each pair of 32-bit words gives two normals, those of rows 2·pair and 2·pair + 1. A column is a
rollout, so more rollouts or a longer horizon add numbers and change none.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.stream_core import threefry
from mppilab.control.tuned.elementary import log_of_fraction, sin_cos_of_turn
from mppilab.control.tuned.lanes import computed_once, for_a_gpu

MAX_COLUMNS = 1 << 20
MAX_ROWS = 1 << 13
MAX_EPISODES = 1 << 24
Words = tuple[Array, Array]

_threefry = jax.jit(threefry, inline=True)  # so that its hundred operations are traced once for each shape


def _word(value: ArrayLike) -> Array:
    return jnp.asarray(value, jnp.uint32)


def _in_one_loop(words: Words) -> Words:
    """Returns the words unchanged, but makes XLA compute them once.

    It would otherwise compile the rounds again for each of the two, and for each of their uses.
    """
    both = computed_once(jnp.where(lax.broadcasted_iota(int, (2, *words[0].shape), 0) == 0, *words))
    return both[0], both[1]


def stream_key(seed: ArrayLike, trial: ArrayLike, purpose: ArrayLike, episode: ArrayLike = 0) -> Words:
    low, high = _word(seed)
    return _in_one_loop(_threefry((low, high), (_word(trial), _word(purpose) << 24 | _word(episode))))


def random_words(key: Words, step: ArrayLike, pairs: int, columns: int) -> Words:
    """The stream's random 32-bit words at one step, as two arrays of shape (pairs, columns)."""
    pair, column = (lax.broadcasted_iota(jnp.uint32, (pairs, columns), axis) for axis in (0, 1))
    return _threefry(key, (_word(step), pair << 20 | column))


@functools.partial(jax.jit, inline=True)  # so that it is traced once for each shape
def box_muller(words: Words) -> tuple[Array, Array]:
    """Two independent standard normals from two words. The tails reach 6.76 standard deviations."""
    radius = jnp.sqrt(-2 * log_of_fraction(words[0]))
    sine, cosine = sin_cos_of_turn(words[1])
    return radius * cosine, radius * sine


def normal_pairs(key: Words, step: ArrayLike, rows: int, columns: int) -> Array:
    """The same normals as `normals`, two to a complex number, for drawing many.

    An XLA loop has one result and would run twice for two. The branch is always taken: it parts the
    words from the normals, and two short loops keep a CPU busier than one long one.
    """
    shape = ((rows + 1) // 2, columns)

    def words() -> Array:
        left, right = (lax.bitcast_convert_type(half, jnp.float32) for half in random_words(key, step, *shape))
        return lax.complex(left, right)

    if for_a_gpu():
        return lax.complex(*box_muller(random_words(key, step, *shape)))
    packed = lax.cond(key[0] | 1 != 0, words, lambda: jnp.zeros(shape, jnp.complex64))
    left, right = (lax.bitcast_convert_type(half, jnp.uint32) for half in (packed.real, packed.imag))
    return lax.complex(*box_muller((left, right)))


def unpaired(pairs: Array, rows: int) -> Array:
    return jnp.stack([pairs.real, pairs.imag], axis=1).reshape(2 * len(pairs), -1)[:rows]


def normals(key: Words, step: ArrayLike, rows: int, columns: int = 1) -> Array:
    """Standard normals of shape (rows, columns)."""
    words = _in_one_loop(random_words(key, step, (rows + 1) // 2, columns))
    return unpaired(lax.complex(*box_muller(words)), rows)
