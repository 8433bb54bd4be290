"""A differential-drive robot among trees that are new in each trial, or on a ROS occupancy map."""

from pathlib import Path

import jax.numpy as jnp
from jax import Array

from mppilab.control import NonNegative, Positive, Random, System, read_maps, step_penalty


def forest(
    random: Random,
    trees: int = 30,
    tree_radius: Positive = 0.3,
    map: Path | None = None,
    goal: tuple[float, float] = (6.0, 0.0),
    goal_radius: NonNegative = 0.4,
    body_radius: NonNegative = 0.25,
    margin: NonNegative = 0.08,
    dt: Positive = 0.1,
) -> System:
    """A differential-drive robot crossing a new forest in each trial, or a ROS map, or one of a folder of them.

    The state is x, y and the heading. The controls are the speed, from −0.3 to 1.5 m/s, and the turn rate, within ±2
    rad/s.

    Args:
        random: The trial's random numbers. In a study, mppilab passes them.
        trees: The number of trees.
        tree_radius: Each tree's radius, in metres.
        map: A ROS map's YAML file, which replaces the trees. From a folder of maps, each trial draws one.
        goal: The goal's x and y, in metres.
        goal_radius: An episode reaches the goal within this distance of it, in metres.
        body_radius: The radius of the robot's round body, in metres.
        margin: The clearance below which the planner's cost counts a collision, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.

    Raises:
        ValueError: If `map` is no ROS map.
    """
    if map is None:
        arena = [[-7.0, 7.0], [-4.0, 4.0]]
        centres = random.uniform("trees", [-4.5, -4], [4.5, 4], shape=(trees, 2))

        def clearance(x: Array) -> Array:
            nearest = jnp.sqrt(jnp.min(jnp.sum((centres - x[:2]) ** 2, axis=1), initial=jnp.inf)) - tree_radius
            return jnp.minimum(nearest, jnp.minimum(7 - jnp.abs(x[0]), 4 - jnp.abs(x[1]))) - body_radius

    else:
        maps = read_maps(map)
        arena, which = maps.arena, random.choice("map", len(maps))

        def clearance(x: Array) -> Array:
            return maps.clearance(x, which) - body_radius

    def dynamics(x: Array, u: Array) -> Array:
        return x + dt * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    def distance(x: Array) -> Array:
        return jnp.sqrt((x[0] - goal[0]) ** 2 + (x[1] - goal[1]) ** 2)

    return System(
        dynamics=dynamics,
        cost=lambda x, u: 10 * distance(x) + step_penalty(clearance(x), 1000, margin),
        dt=dt,
        cell_coordinates=(0, 1),
        angles=(2,),
        at_goal=lambda x: distance(x) < goal_radius,
        clearance=clearance,
        collisions="swept",
        target=(*goal, 0),
        distance=distance,
        start=(-6, 0, 0),
        control_limits=((-0.3, 1.5), 2),
        arena=arena,
        noise={"std": [0.3, 0.5]},
        max_steps=300,
        state_names=("x [m]", "y [m]", "heading [rad]"),
        control_names=("speed [m/s]", "turn rate [rad/s]"),
    )
