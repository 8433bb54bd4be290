"""The paper's kinematic bicycle, with a rough narrow passage. State (px, py, v, θ), control (a, δ)."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control.parameters import NonNegative, Positive
from mppilab.control.system import System
from mppilab.control.systems.course import Course, Obstacle

_LOCK = 0.6  # the largest steering angle
_PASSAGE: Sequence[Obstacle] = ({"box": [(0, 3), (1, 5)]}, {"box": [(0, 3), (-5, -1)]})


def ugv(
    goal: tuple[float, float] = (4.0, 0.0),
    goal_radius: NonNegative = 0.5,
    obstacles: Sequence[Obstacle] = _PASSAGE,
    arena: Any = ((-5.0, 5.0), (-5.0, 5.0)),
    walls: bool = True,
    body_radius: NonNegative = 0.5,
    q_p: NonNegative = 10.0,
    q_v: NonNegative = 1.0,
    q_c: NonNegative = 1000.0,
    wheelbase: Positive = 1.0,
    dt: Positive = 0.1,
) -> System:
    """The paper's kinematic bicycle, which must cross a rough narrow passage.

    The state is x, y, the speed and the heading. The controls are the acceleration, within ±3 m/s², and the steering
    angle, within ±0.6 rad.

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
        wheelbase: The distance between the axles, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.

    Raises:
        ValueError: If an obstacle has the wrong number of coordinates.
    """
    course = Course(obstacles, arena if walls else None, body_radius)

    def dynamics(x: Array, u: Array) -> Array:
        speed, heading = x[2], x[3]
        turn_rate = speed * jnp.tan(u[1]) * (1 / wheelbase)
        return x + dt * jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), u[0], turn_rate])

    def squared_distance(x: Array) -> Array:
        return (x[0] - goal[0]) ** 2 + (x[1] - goal[1]) ** 2

    def cost(x: Array, u: Array) -> Array:
        return q_p * squared_distance(x) + q_v * x[2] ** 2 + course.penalty(x, q_c)

    def steer(x: Array, offset: Array, speed: Array) -> Array:
        cosine, sine = jnp.cos(x[3]), jnp.sin(x[3])
        ahead, left = offset[0] * cosine + offset[1] * sine, offset[1] * cosine - offset[0] * sine
        # A waypoint behind, or well inside the turning circle, takes a three-point turn.
        radius = wheelbase / math.tan(_LOCK)
        direction = jnp.where((ahead < 0) | (jnp.hypot(ahead, jnp.abs(left) - radius) < 0.85 * radius), -1, 1)
        return jnp.array([5 * (direction * speed - x[2]), 3 * jnp.sign(x[2]) * jnp.arctan2(left, ahead)])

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
        distance=lambda x: jnp.sqrt(squared_distance(x) + x[2] ** 2),  # any heading will do
        steer=steer,
        start=(-4, -2, 0, 0),
        control_limits=(3, _LOCK),
        collisions="swept",
        state_names=("x [m]", "y [m]", "speed [m/s]", "heading [rad]"),
        control_names=("acceleration [m/s²]", "steering [rad]"),
        arena=arena,
        noise={"std": 0.1, "regions": [{"box": [[0, 3], [-1, 1]], "std": 0.6}]},
    )
