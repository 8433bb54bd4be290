"""The part of the random stream that needs no JAX: its purposes, trial numbers, generator and laws."""

import enum
from typing import Any

import numpy as np

# Burn-ins take their trial numbers from here up, so they share nothing with a stored trial.
FIRST_BURN_IN_TRIAL = 1 << 31
FIRST_TUNING_TRIAL = 3 << 30  # tuning's trial numbers start here, for the same reason

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class Purpose(enum.IntEnum):
    SAMPLING = 0
    DISTURBANCE = 1
    OBSERVATION = 2
    START = 3
    PLANT = 4
    ENVIRONMENT = 5
    WORLD = 6
    MODEL = 7
    SEED = 8  # for code with generators of its own
    PARAMETER = 9  # the draws of such code's parameters
    PLANNER = 10  # the planner's own models. A model's number stands in the episode's place


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), of uint32 arrays. Unrolled, XLA makes it one loop."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = (right << rotation | right >> (32 - rotation)) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def seed_words(seed: int) -> np.ndarray:
    """A 64-bit seed as two words, since JAX would drop the high one."""
    return np.array([seed & 0xFFFFFFFF, seed >> 32], np.uint32)


def log_uniform(low: Any, high: Any, share: Any, numbers: Any) -> Any:
    """The value with that share of the law below it. `numbers` is NumPy or jax.numpy."""
    return numbers.clip(numbers.exp(numbers.log(low) + share * numbers.log(high / low)), low, high)


def truncated_normal(law: Any, below: Any, above: Any, numbers: Any, special: Any) -> Any:
    """The value with those shares of the law below and above it. `special` is SciPy's or JAX's.

    Each tail is measured from its own end, since a share near 1 has few digits.
    """
    mean, std, low, high = law
    a, b = (low - mean) / std, (high - mean) / std
    mass = numbers.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a))
    left, right = special.ndtr(a) + below * mass, special.ndtr(-b) + above * mass
    z = numbers.where(left < right, 1, -1) * special.ndtri(numbers.minimum(left, right))
    return numbers.clip(mean + std * z, low, high)
