"""MPPI's weighted mean as one reduction, which joins the rollouts' kernel, so that the samples are read once."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.tuned.lanes import for_a_gpu, lane_rows

_MOST_ROWS = 64  # each is a register of the reduction


def suits_one_pass(samples: Array) -> bool:
    """Whether samples, (horizon, controls, rollouts), are for a GPU and have few enough rows for `softmin_mean`."""
    return for_a_gpu() and samples.shape[0] * samples.shape[1] <= _MOST_ROWS


def written_once(by_control: Sequence[Array]) -> Array:
    """Joins a (horizon, rollouts) array for each control into samples, (horizon, controls, rollouts).

    The barrier makes the kernel that draws the noise write them.
    """
    kept = lax.optimization_barrier(list(by_control))
    rows = [row for step in zip(*map(lane_rows, kept), strict=True) for row in step]
    return jnp.concatenate(rows).reshape(len(kept[0]), len(kept), -1)


def softmin_mean(costs: Array, temperature: Any, samples: Array) -> tuple[Array, Array, Array]:
    """The samples' mean under the weights exp(−cost / temperature), their effective count, and the non-finite count.

    The last counts the costs that are not finite. The reduction carries the least cost, and sums that are scaled to it
    (Milakov and Gimelshein 2018).
    """

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        own = [jnp.where(jnp.isfinite(side[0]), side[0], jnp.inf) for side in (left, right)]
        least, sharpness = jnp.minimum(*own), jnp.maximum(left[1], right[1])  # a reducer can close over nothing
        a, b = (jnp.where(each < jnp.inf, jnp.exp((least - each) * sharpness), 0) for each in own)
        count = jnp.where(own[0] < jnp.inf, left[2], 0) + jnp.where(own[1] < jnp.inf, right[2], 0)
        sums = [a * x + b * y for x, y in zip(left[4:], right[4:], strict=True)]
        return [least, sharpness, count, a * a * left[3] + b * b * right[3], *sums]

    ones = jnp.ones(len(costs))
    operands = [costs, ones / temperature, ones, ones, ones, *lane_rows(samples)]
    empty = [jnp.float32(each) for each in (jnp.inf, *[0] * (len(operands) - 1))]
    _, _, count, squares, weight, *sums = lax.reduce(operands, empty, join, (0,))
    return jnp.stack(sums).reshape(samples.shape[:-1]) / weight, weight**2 / squares, len(costs) - count
