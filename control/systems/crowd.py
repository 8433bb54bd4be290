"""A robot that crosses a stream of people. State: its position and velocity, then each person's."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import NonNegative, Positive, Random, System, step_penalty

_WHIMS = 2  # components of the disturbance that change people's velocities


def crowd(
    random: Random,
    people: int = 16,
    pace: NonNegative = 1.0,
    whim: NonNegative = 1.0,
    swerve: NonNegative = 0.0,
    goal: tuple[float, float] = (5.0, 0.0),
    goal_radius: NonNegative = 0.4,
    body_radius: NonNegative = 0.3,
    margin: NonNegative = 0.15,
    dt: Positive = 0.1,
) -> System:
    """A robot among pedestrians, whom it predicts to walk straight on, and who change their minds.

    The state is the robot's position and velocity, and then each person's. The control is its acceleration, within ±2
    m/s² along each axis.

    Args:
        random: The trial's random numbers. In a study, mppilab passes them.
        people: The number of people.
        pace: A factor on their speeds, which are drawn from 0.5 to 1.3 m/s.
        whim: How strongly the disturbance changes their velocities. 0 makes them predictable.
        swerve: The standard deviation of their steady rates of turning, in rad/s. Give it to the plant alone to make
            the planner's prediction wrong.
        goal: The goal's x and y, in metres.
        goal_radius: An episode reaches the goal within this distance of it, in metres.
        body_radius: The radius of the robot's round body, in metres.
        margin: The clearance below which the planner's cost counts a collision, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.
    """
    places = random.uniform("places", [-3.5, -7], [4.0, 7], shape=(people, 2))
    speeds = pace * random.uniform("speeds", 0.5, 1.3, shape=people)
    headings = random.normal("headings", 0, 0.3, shape=people) - jnp.sign(places[:, 1]) * jnp.pi / 2
    walkers = jnp.column_stack([places, speeds * jnp.cos(headings), speeds * jnp.sin(headings)])
    turns = swerve * random.normal("turns", shape=people)  # rad/s; give the plant alone some, and the planner is wrong
    # Each person answers the disturbance in a way of their own, which no rollout foresees.
    whims = dt * whim * random.normal("whims", shape=(people, 2, _WHIMS))
    gain = jnp.pad(whims, ((1, 0), (2, 0), (2, 0))).reshape(-1, 2 + _WHIMS).at[2:4, :2].set(dt * jnp.eye(2))

    def dynamics(x: Array, u: Array) -> Array:
        px, py, vx, vy = x[4:].reshape(people, 4).T
        cosine, sine = jnp.cos(dt * turns), jnp.sin(dt * turns)
        walked = jnp.column_stack([px + dt * vx, py + dt * vy, cosine * vx - sine * vy, sine * vx + cosine * vy])
        velocity = jnp.clip(x[2:4] + dt * u, -1.5, 1.5)
        return jnp.concatenate([x[:2] + dt * velocity, velocity, walked.ravel()])

    def clearance(x: Array) -> Array:
        nearest = jnp.min(jnp.sum((x[4:].reshape(people, 4)[:, :2] - x[:2]) ** 2, axis=1), initial=jnp.inf)
        return jnp.sqrt(nearest) - 0.25 - body_radius

    def distance(x: Array) -> Array:
        return jnp.sqrt((x[0] - goal[0]) ** 2 + (x[1] - goal[1]) ** 2)

    def draw(axes: Any, x: Array) -> None:
        from matplotlib.patches import Circle

        axes.add_patch(Circle(goal, goal_radius, facecolor="#9FD9C3", edgecolor="seagreen"))
        for *place, vx, vy in x[4:].reshape(people, 4).tolist():
            # The robot's centre collides inside the disc. The line is the person's next second.
            axes.add_patch(Circle(place, 0.25 + body_radius, facecolor="0.68", edgecolor="0.45", linewidth=0.5))
            axes.plot([place[0], place[0] + vx], [place[1], place[1] + vy], color="0.3", linewidth=0.6)

    names = ("x [m]", "y [m]", "vx [m/s]", "vy [m/s]")
    return System(
        dynamics=dynamics,
        cost=lambda x, u: 10 * distance(x) + step_penalty(clearance(x), 300, margin, slope=1000),
        dt=dt,
        disturbance=gain,
        to_control=jnp.eye(2, 2 + _WHIMS),
        cell_coordinates=(0, 1),
        at_goal=lambda x: distance(x) < goal_radius,
        clearance=clearance,
        collisions="swept",
        distance=distance,
        draw=draw,
        start=jnp.append(jnp.array([-5.0, 0, 0, 0]), walkers),
        control_limits=(2, 2),
        arena=((-7, 7), (-7, 7)),
        noise={"std": 0.5},
        max_steps=300,
        state_names=[*names, *(f"person {i + 1} {name}" for i in range(people) for name in names)],
        control_names=("ax [m/s²]", "ay [m/s²]"),
    )
