"""The paper's double integrator. State (px, py, vx, vy), control (ax, ay)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control.parameters import NonNegative, Positive
from mppilab.control.system import System
from mppilab.control.systems.course import Course, Obstacle

_DISCS: Sequence[Obstacle] = (
    {"disc": [-1.5, -1.2, 0.9]},
    {"disc": [1.5, 1.2, 0.9]},
    {"disc": [-1, 2, 0.8]},
    {"disc": [2, -1.5, 0.8]},
    {"disc": [3.6, 1.6, 0.5]},
    {"disc": [1.6, 3.4, 0.5]},
)
_FAR = 1e6  # the quadrants cover any arena


def uav(
    goal: tuple[float, float] = (3.5, 3.5),
    goal_radius: NonNegative = 0.5,
    obstacles: Sequence[Obstacle] = _DISCS,
    arena: Any = ((-5.0, 5.0), (-5.0, 5.0)),
    walls: bool = True,
    body_radius: NonNegative = 0.0,
    q_p: NonNegative = 1.0,
    q_v: NonNegative = 0.1,
    q_c: NonNegative = 1000.0,
    dt: Positive = 0.1,
) -> System:
    """The paper's double integrator, among discs in a wind that differs by quadrant.

    The state is x, y and their two velocities. The control is the acceleration, within ±3 m/s² along each axis.

    Args:
        goal: The goal's x and y, in metres.
        goal_radius: An episode reaches the goal within this distance of it, in metres.
        obstacles: Discs as {"disc": [x, y, radius]}, and boxes as {"box": [[low, high], [low, high]]}, in metres.
        arena: [low, high] of x and of y, in metres.
        walls: Whether the arena's edges are obstacles.
        body_radius: The radius of the robot's round body, in metres.
        q_p: The cost's weight on the squared distance to the goal.
        q_v: The cost's weight on the squared speed.
        q_c: The cost of each step in collision.
        dt: The seconds in one control step.

    Returns:
        The system.

    Raises:
        ValueError: If an obstacle has the wrong number of coordinates.
    """
    course = Course(obstacles, arena if walls else None, body_radius)

    def dynamics(x: Array, u: Array) -> Array:
        return x + dt * jnp.concatenate([x[2:], u])

    def squared_distance(x: Array) -> Array:
        return jnp.sum((x[:2] - jnp.asarray(goal)) ** 2)

    def cost(x: Array, u: Array) -> Array:
        return q_p * squared_distance(x) + q_v * jnp.sum(x[2:] ** 2) + course.penalty(x, q_c)

    return System(
        dynamics=dynamics,
        cost=cost,
        dt=dt,
        disturbance=[[0, 0], [0, 0], [dt, 0], [0, dt]],
        cell_coordinates=(0, 1),
        at_goal=lambda x: squared_distance(x) < goal_radius**2,
        clearance=course.clearance,
        collides=course.collides,
        target=(*goal, 0, 0),
        start=(-4, -4, 0, 0),
        control_limits=(3, 3),
        collisions="swept",
        state_names=("x [m]", "y [m]", "vx [m/s]", "vy [m/s]"),
        control_names=("ax [m/s²]", "ay [m/s²]"),
        arena=arena,
        noise={
            "std": 0.1,
            "regions": [
                {"box": [[0, _FAR], [0, _FAR]], "std": 0.8},
                {"box": [[0, _FAR], [-_FAR, 0]], "std": 0.5},
                {"box": [[-_FAR, 0], [0, _FAR]], "std": 0.3},
            ],
        },
    )
