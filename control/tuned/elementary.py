"""Logarithm and trigonometry as polynomials, accurate to float32's last two bits.

XLA's CPU backend calls the C library once per element for a sine, which keeps the whole loop around it
from using vector instructions. The coefficients interpolate at Chebyshev nodes on the reduced ranges.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# (sin r / r − 1) / r² and (cos r − 1 + r²/2) / r⁴ in powers of r², for |r| ≤ π/4
_SINE = (-0.166666645, 0.00833272461, -0.000195828307)
_COSINE = (0.0416666645, -0.00138882793, 2.45428711e-05)
# (log(1 + f) − f) / f² in powers of f, for 1 + f between √½ and √2
_LOG = (
    *(-0.499999976, 0.3333333, -0.250007812, 0.200012345, -0.166266456),
    *(0.14204856, -0.131275557, 0.127226728, -0.0767364148),
)
# (atan r / r − 1) / r² in powers of r², for |r| ≤ 1
_ARCTANGENT = (
    *(-0.333333231, 0.199986812, -0.142570449, 0.108657591),
    *(-0.0800968172, 0.0489143216, -0.0200267477, 0.00386673892),
)
# π/2 in three parts, the first two short enough that their multiples are exact
_QUARTER_TURN = (1.5703125, 0.0004837512969970703, 7.549789948768648e-08)
_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def log_of_fraction(word: Array) -> Array:
    """log((word + ½) / 2³²): the logarithm of a uniform number in (0, 1]."""
    bits = lax.bitcast_convert_type(word.astype(jnp.float32) + 0.5, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    f = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return (exponent - 32).astype(jnp.float32) * math.log(2) + (f + f * f * _polynomial(_LOG, f))


def _sin_cos_in_quadrant(r: Array, quadrant: Array) -> tuple[Array, Array]:
    """Sine and cosine of r + quadrant · π/2."""
    square = r * r
    sine = r + r * square * _polynomial(_SINE, square)
    cosine = 1 + square * (square * _polynomial(_COSINE, square) - 0.5)
    odd = (quadrant & 1) == 1
    sine, cosine = jnp.where(odd, cosine, sine), jnp.where(odd, -sine, cosine)
    opposite = (quadrant & 2) == 2
    return jnp.where(opposite, -sine, sine), jnp.where(opposite, -cosine, cosine)


def sin_cos_of_turn(word: Array) -> tuple[Array, Array]:
    """Sine and cosine of 2π · word / 2³²."""
    rest = lax.bitcast_convert_type(word << 2, jnp.int32).astype(jnp.float32)
    return _sin_cos_in_quadrant(rest * (math.pi / 2**33), (word + np.uint32(1 << 29)) >> 30)


def sin_cos(angle: Array) -> tuple[Array, Array]:
    """The sine and cosine of an angle.

    Beyond 10⁴ radians the error grows to the spacing of float32 angles, and no further.
    """
    quadrant = lax.round(angle * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    for part in _QUARTER_TURN:
        angle = angle - quadrant * part
    # Adding 1.5 · 2²³ leaves the integer in the low bits, without a saturating conversion.
    low_bits = lax.bitcast_convert_type(quadrant + 12582912.0, jnp.int32)
    return _sin_cos_in_quadrant(jnp.where(jnp.abs(angle) > 1, 0, angle), low_bits)


def arctan2(y: Array, x: Array) -> Array:
    height, width = jnp.abs(y), jnp.abs(x)
    steep = height > width
    ratio = jnp.where(steep, width, height) / jnp.where(steep, height, width)
    ratio = jnp.where(height == width, jnp.where(height == 0, 0.0, 1.0), ratio)  # 0 / 0 and ∞ / ∞
    angle = ratio + ratio * (ratio * ratio) * _polynomial(_ARCTANGENT, ratio * ratio)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)


def remainder(x: Array, divisor: Array) -> Array:
    """C's fmod, to the spacing of float32 at x."""
    size, period = jnp.abs(x), jnp.abs(divisor)
    rest = jnp.where(size < period, size, size - jnp.floor(size / period) * period)
    rest = jnp.where(rest < 0, rest + period, rest)
    return jnp.copysign(jnp.where((rest < 0) | (rest >= period), 0, rest), x)


_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "sin": lambda angle: sin_cos(angle)[0],
    "cos": lambda angle: sin_cos(angle)[1],
    "tan": lambda angle: operator.truediv(*sin_cos(angle)),
    "atan": lambda slope: arctan2(slope, jnp.float32(1)),
    "atan2": arctan2,
    "asin": lambda sine: arctan2(sine, jnp.sqrt((1 - sine) * (1 + sine))),
    "acos": lambda cosine: arctan2(jnp.sqrt((1 - cosine) * (1 + cosine)), cosine),
    "rem": remainder,
}
_REPLACEMENTS = {name: jax.jit(function, inline=True) for name, function in _REPLACEMENTS.items()}


def vector_friendly(equation: Any) -> Callable[..., Array] | None:
    """The replacement for a traced operation that XLA would leave to the C library."""
    replacement = _REPLACEMENTS.get(equation.primitive.name)
    return replacement if replacement and equation.outvars[0].aval.dtype == np.float32 else None
