"""A one-legged robot in MuJoCo. Its qpos is forward, height, pitch, hip, leg and ankle."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import Metric, NonNegative, Positive, System, mujoco_system, step_penalty

_LOWEST, _STEEPEST = 0.35, 1.0  # of the trunk, in metres and radians


def hopper(
    speed: float = 1.0,
    height: Positive = 0.8,
    course: Positive = 3.0,
    speed_weight: NonNegative = 1.0,
    height_weight: NonNegative = 20.0,
    pitch_weight: NonNegative = 5.0,
) -> System:
    """A one-legged robot that hops along a course without falling, in MuJoCo.

    A fall counts as a collision. It records the metric `forward_speed`.

    Args:
        speed: The forward speed to aim for, in m/s.
        height: The height to aim for, of the top of the trunk, in metres.
        course: The distance to the goal, in metres.
        speed_weight: The cost's weight on the squared error of speed.
        height_weight: The cost's weight on the squared error of height.
        pitch_weight: The cost's weight on the trunk's squared pitch.

    Returns:
        The system.

    Raises:
        ValueError: If the `mujoco` extra is not installed.
    """

    def fallen(s: Any) -> Array:
        return (s.qpos[1] < _LOWEST) | (jnp.abs(s.qpos[2]) > _STEEPEST)

    def cost(s: Any, u: Array) -> Array:
        posture = height_weight * (s.site("top")[2] - height) ** 2 + pitch_weight * s.qpos[2] ** 2
        falling = step_penalty(jnp.minimum(s.qpos[1] - _LOWEST, _STEEPEST - jnp.abs(s.qpos[2])), 20)
        return speed_weight * (s.qvel[0] - speed) ** 2 + posture + falling + 0.05 * jnp.sum(u**2)

    return mujoco_system(
        Path(__file__).with_suffix(".xml"),
        cost=cost,
        substeps=4,
        collides=fallen,
        at_goal=lambda s: s.qpos[0] > course,
        distance=lambda s: jnp.abs(s.qvel[0] - speed),
        metrics={"forward_speed": Metric(lambda s, u: s.qvel[0], "mean", "m/s")},
        start_spread=[0, 0.03, 0.1, 0.1, 0, 0, 0.2, 0, 0.2, 0, 0, 0],
        arena=((-1, 4),),
        grid=5,
        max_steps=100,
    )
