"""A point mass in three dimensions. State (position, velocity); the control is thrust beyond hovering."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import Course, NonNegative, Obstacle, Positive, System

_BALLS: Sequence[Obstacle] = ({"disc": [-1, -1, -0.5, 1.2]}, {"disc": [1.5, 2, 1, 1.0]})


def drone(
    goal: tuple[float, float, float] = (3.5, 3.5, 2.0),
    goal_radius: NonNegative = 0.6,
    obstacles: Sequence[Obstacle] = _BALLS,
    arena: Any = ((-5.0, 5.0),) * 3,
    margin: NonNegative = 0.3,
    mass: Positive = 1.0,
    drag: NonNegative = 0.3,
    dt: Positive = 0.1,
) -> System:
    """A 3-D point mass among balls, in a wind whose gusts are correlated between the axes.

    The state is its position and velocity. The control is the force beyond hovering, within ±3 N along each axis.

    Args:
        goal: The goal's x, y and z, in metres.
        goal_radius: An episode reaches the goal within this distance of it, in metres.
        obstacles: Balls as {"disc": [x, y, z, radius]}, and boxes as {"box": [[low, high], ...]}, in metres.
        arena: [low, high] of x, y and z, in metres. Its edges are walls.
        margin: The clearance below which the planner's cost counts a collision, in metres.
        mass: The mass, in kg.
        drag: The force of drag for each unit of speed, in N s/m.
        dt: The seconds in one control step.

    Returns:
        The system.

    Raises:
        ValueError: If an obstacle has the wrong number of coordinates.
    """
    course = Course(obstacles, arena, coordinates=3)
    planned = Course(obstacles, arena, margin, coordinates=3)  # the planner keeps clear by a margin

    def dynamics(x: Array, u: Array) -> Array:
        return x + dt * jnp.concatenate([x[3:], (u - drag * x[3:]) * (1 / mass)])

    def squared_distance(x: Array) -> Array:
        return jnp.sum((x[:3] - jnp.asarray(goal)) ** 2)

    def cost(x: Array, u: Array) -> Array:
        return squared_distance(x) + 0.3 * jnp.sum(x[3:] ** 2) + planned.penalty(x, 1000)

    gusts = [[0.40, 0.25, 0.10], [0.25, 0.40, -0.05], [0.10, -0.05, 0.20]]
    return System(
        dynamics=dynamics,
        cost=cost,
        dt=dt,
        cell_coordinates=(0, 1, 2),
        at_goal=lambda x: squared_distance(x) < goal_radius**2,
        clearance=course.clearance,
        collides=course.collides,
        target=(*goal, 0, 0, 0),
        start=(-4, -4, -2, 0, 0, 0),
        control_limits=(3, 3, 3),
        collisions="swept",
        state_names=("x [m]", "y [m]", "z [m]", "vx [m/s]", "vy [m/s]", "vz [m/s]"),
        control_names=("force x [N]", "force y [N]", "force z [N]"),
        arena=arena,
        grid=5,
        noise={
            "covariance": [[0.06, 0.02, 0], [0.02, 0.06, 0.01], [0, 0.01, 0.04]],
            "bumps": [{"centre": [1, 1, 1], "width": 2.5, "covariance": gusts}],
        },
    )
