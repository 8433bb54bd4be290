"""A penalty for collisions that suits both kinds of planner: a step for samplers, and a slope for gradients."""

import jax
import jax.numpy as jnp
from jax import Array

from mppilab.control.clock import now


def step_penalty(
    clearance: Array, height: Array | float, margin: Array | float = 0.0, slope: Array | float | None = None
) -> Array:
    """A term of a cost: `height` where the clearance is below the margin, and zero elsewhere.

    A step has no gradient, so `ilqr` plans with penalty_scale · height · softplus((margin − clearance) / smoothing)²
    in its place. Samplers, and the stored `mean_cost`, always see the step. Do not call it inside a function that you
    jit yourself.

    Args:
        clearance: The distance to the nearest obstacle, negative inside it.
        height: The cost of a step that is too near.
        margin: The clearance that the planner should keep, in the clearance's unit.
        slope: Makes the step's cost height − slope · clearance, so that a sampler sees the way out.

    Returns:
        The penalty, in the shape of the clearance.
    """
    if (smoothing := now().smoothing) is not None:
        return smoothing.scale * height * jax.nn.softplus((margin - clearance) / smoothing.width) ** 2
    return jnp.where(clearance < margin, height if slope is None else height - slope * clearance, 0)
