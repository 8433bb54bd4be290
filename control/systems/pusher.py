"""Pushing a box in MuJoCo. Its qpos is the box's position and quaternion, and the finger's x and y."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import Metric, NonNegative, Positive, System, mujoco_system

_TABLE = (0.6, 0.45)  # half its sides
_BEHIND = 0.07  # from the box's centre to where a finger pushes it


def pusher(tolerance: Positive = 0.03, box_weight: NonNegative = 20.0, finger_weight: NonNegative = 5.0) -> System:
    """A round finger that must get behind a box and push it onto a mark, in MuJoCo.

    A box that leaves the table counts as a collision. It records the metric `final_distance`.

    Args:
        tolerance: The box must come to rest within this distance of the mark, in metres.
        box_weight: The cost's weight on the distance from the box to the mark.
        finger_weight: The cost's weight on the distance from the finger to its place behind the box.

    Returns:
        The system.

    Raises:
        ValueError: If the `mujoco` extra is not installed.
    """

    def offset(s: Any) -> Array:
        return (s.body("box") - s.site("goal"))[:2]

    def distance(s: Any) -> Array:
        return jnp.linalg.norm(offset(s))

    def cost(s: Any, u: Array) -> Array:
        behind = s.qpos[:2] + _BEHIND * offset(s) / (distance(s) + 1e-6)
        return box_weight * distance(s) + finger_weight * jnp.linalg.norm(s.qpos[7:9] - behind)

    return mujoco_system(
        Path(__file__).with_suffix(".xml"),
        cost=cost,
        substeps=5,
        at_goal=lambda s: (distance(s) < tolerance) & (jnp.linalg.norm(s.qvel[:2]) < 0.05),
        clearance=lambda s: jnp.min(jnp.array(_TABLE) - jnp.abs(s.qpos[:2])),
        distance=distance,
        metrics={"final_distance": Metric(lambda s, u: distance(s), "last", "m")},
        start_spread=[0.04, 0.04, 0, 0, 0, 0, 0.8, 0.1, 0.02, *[0] * 8],
        cell_coordinates=(0, 1),  # the box's
        arena=[(-half, half) for half in _TABLE],
        grid=4,
        max_steps=100,
    )
