"""Random numbers that are new in each trial and the same at every point: a map, a goal, a crowd, a mass."""

import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.scipy import special
from jax.typing import ArrayLike

from mppilab.control.keys import PER_TRIAL
from mppilab.control.stream import MAX_COLUMNS, Words, box_muller, normals, random_words, stream_key
from mppilab.control.stream_core import Purpose, log_uniform, seed_words, truncated_normal

Shape = int | Sequence[int] | None


def _step(name: str) -> np.uint32:
    return np.uint32(zlib.crc32(name.encode()))


@functools.partial(jax.jit, static_argnums=3)
def _words(seed: ArrayLike, trial: ArrayLike, step: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, ...]:
    count = math.prod(shape)
    words = random_words(
        stream_key(seed, trial, Purpose.WORLD), step, -(-count // MAX_COLUMNS), min(count, MAX_COLUMNS)
    )
    return tuple(each.ravel()[:count].reshape(shape) for each in words)


class Random:
    """The random numbers of one trial's world, such as its obstacles or its goal.

    A system's `build` function gets one for each parameter of this type. The numbers are new in each trial, and the
    same at every point of a study, so comparisons stay paired. Each draw has a name, so adding one changes no other. A
    draw with more rows keeps the earlier ones.

    Args:
        seed: The study's seed.
        trial: The trial's number. `Random(seed, trial)` gives the world of that trial of a study.

    Example:
        >>> from mppilab.control import Random
        >>> trees = Random(seed=0, trial=7).uniform("trees", -4, 4, shape=(30, 2))
        >>> fewer = Random(seed=0, trial=7).uniform("trees", -4, 4, shape=(10, 2))
        >>> bool((trees[:10] == fewer).all())
        True
    """

    def __init__(self, seed: Any = 0, trial: ArrayLike = 0) -> None:
        self._seed = seed if np.ndim(seed) else seed_words(int(seed))
        self._trial = jnp.asarray(trial, jnp.uint32)
        self._names: set[str] = set()

    def _given(self, name: str, value: Array) -> Array:
        """Returns the value. It is the hook through which `NotingRandom` sees every draw."""
        return value

    def _draw(self, name: str, shape: Shape, *parameters: ArrayLike) -> Words:
        if not isinstance(name, str):
            raise TypeError('a draw takes its name first, as in random.uniform("goal", -4, 4)')
        if name in self._names:
            raise ValueError(
                f"{name!r} is drawn twice, and would give the same numbers. Draw it once, in the body of the build "
                "function, with a `shape` for several"
            )
        self._names.add(name)
        sizes = jnp.broadcast_shapes(*map(jnp.shape, parameters)) if shape is None else np.atleast_1d(shape).tolist()
        return _words(self._seed, self._trial, _step(name), tuple(sizes))

    def uniform(self, name: str, low: Any = 0.0, high: Any = 1.0, shape: Shape = None) -> Array:
        """Draws numbers uniformly between `low` and `high`.

        Args:
            name: The draw's name, on which its numbers depend. Use each name once.
            low: The lower end: a number or an array.
            high: The upper end: a number or an array.
            shape: The result's shape. The default is that of `low` and `high`, broadcast together.

        Returns:
            A float32 array.

        Raises:
            ValueError: If `name` was drawn before.
        """
        low, high = jnp.asarray(low, jnp.float32), jnp.asarray(high, jnp.float32)
        return self._given(name, low + (high - low) * ((self._draw(name, shape, low, high)[0] >> 8) * 2.0**-24))

    def normal(self, name: str, mean: Any = 0.0, std: Any = 1.0, shape: Shape = None) -> Array:
        """Draws normally distributed numbers.

        Args:
            name: The draw's name, on which its numbers depend. Use each name once.
            mean: The mean: a number or an array.
            std: The standard deviation: a number or an array.
            shape: The result's shape. The default is that of `mean` and `std`, broadcast together.

        Returns:
            A float32 array.

        Raises:
            ValueError: If `name` was drawn before.
        """
        mean, std = jnp.asarray(mean, jnp.float32), jnp.asarray(std, jnp.float32)
        return self._given(name, mean + std * box_muller(self._draw(name, shape, mean, std))[0])

    def choice(self, name: str, options: Any, shape: Shape = None) -> Array:
        """Draws from equally likely options, with replacement.

        Args:
            name: The draw's name, on which its numbers depend. Use each name once.
            options: Numbers, or arrays of one shape, along the first axis. A count stands for the indices below it.
            shape: The shape of the choices. The default is a single one.

        Returns:
            The chosen options, (*shape, *an option's shape), or int32 indices for a count.

        Raises:
            ValueError: If there are no options, or `name` was drawn before.
            TypeError: If the options are not numbers or arrays of one shape.
        """
        is_count = isinstance(options, int | np.integer)
        if not (count := options if is_count else len(options)) > 0:
            raise ValueError(f"{name!r} has nothing to choose from")
        index = (self._draw(name, shape)[0] % np.uint32(count)).astype(jnp.int32)
        if is_count:
            return self._given(name, index)
        try:
            chosen = jnp.asarray(options)[index]
        except (TypeError, ValueError):
            raise TypeError(
                f"the options of {name!r} must be numbers, or arrays of one shape. Load them first"
            ) from None
        self._given(name, chosen if chosen.shape == index.shape else index)  # for an array, its index is recorded
        return chosen


class NotingRandom(Random):
    """A `Random` that records each draw in `given`, by name.

    A draw made inside the user's own `vmap` or loop is not recorded, since its traced value cannot leave there.
    """

    def __init__(self, seed: Any, trial: ArrayLike) -> None:
        super().__init__(seed, trial)
        self.given: dict[str, Array] = {}
        self._trace = get_opaque_trace_state()

    def _given(self, name: str, value: Array) -> Array:
        if get_opaque_trace_state() == self._trace:
            self.given[name] = value
        return value


def _replaced(section: Mapping[str, Any], path: Sequence[str], draw: Any) -> dict[str, Any]:
    inner = section[path[0]]
    return {**section, path[0]: _replaced(inner, path[1:], draw) if path[1:] else draw(inner)}


def from_normal(law: Mapping[str, Any], z: Array) -> Array:
    """Maps the standard normal z to the law's value at the same quantile.

    A choice among lists uses z's first number alone.
    """
    ((kind, given),) = law.items()
    if kind == "choice":
        options = jnp.asarray(given)
        share = special.ndtr(z if options.ndim == 1 else z.ravel()[0])
        return options[jnp.minimum((share * len(options)).astype(jnp.int32), len(options) - 1)]
    first, second, *limits = map(jnp.asarray, given)
    if kind == "truncated_normal":
        return truncated_normal((first, second, *limits), special.ndtr(z), special.ndtr(-z), jnp, special)
    if kind == "log_uniform":
        return log_uniform(first, second, special.ndtr(z), jnp)
    return first + (second - first) * special.ndtr(z) if kind == "uniform" else first + second * z


def with_draws(
    section: Mapping[str, Any], seed: Array, trial: Array, purpose: Purpose, episode: ArrayLike = 0
) -> dict[str, Any]:
    """The section with this trial's value at each key that the spec draws. A draw depends on its key alone."""
    drawn = {key: value for key, value in section.items() if key != PER_TRIAL}
    for key, law in section.get(PER_TRIAL, {}).items():

        def draw(usual: Any, key: str = key, law: Mapping[str, Any] = law) -> Any:
            shape = jnp.shape(jnp.asarray(usual))
            z = normals(stream_key(seed, trial, purpose, episode), _step(key), math.prod(shape)).reshape(shape)
            value = from_normal(law, z)
            return (
                jax.tree.unflatten(jax.tree.structure(usual), list(value.ravel())) if isinstance(usual, list) else value
            )

        drawn = _replaced(drawn, key.split("."), draw)
    return drawn
