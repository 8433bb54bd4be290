"""Time-correlated noise: smoother samples for MPPI, and gusts that last."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def correlated(previous: Array, fresh: Array, correlation: ArrayLike) -> Array:
    """One step of a first-order autoregression that keeps unit variance."""
    return correlation * previous + jnp.sqrt(1 - correlation**2) * fresh


def coloured(noise: Array, correlation: float) -> Array:
    """Correlates standard normals along the first axis, so that rows j apart have the correlation `correlation`ʲ."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        current = correlated(previous, *row)
        return current, current

    correlations = jnp.where(jnp.arange(len(noise)) == 0, 0, correlation)
    return lax.scan(step, jnp.zeros_like(noise[0]), (noise, correlations))[1]


def power_law(size: int, exponent: float) -> Array:
    """The matrix that gives white noise the spectrum 1/f^exponent, at unit variance.

    Frequency 0 gets the power of frequency 1.
    """
    index = np.arange(size)
    angles = 2 * np.pi * np.outer(index, index) / size
    amplitudes = jnp.exp(-exponent / 2 * np.log(np.maximum(np.minimum(index, size - index), 1)))
    return (np.cos(angles) + np.sin(angles)) * amplitudes / jnp.sqrt(jnp.sum(amplitudes**2))
