"""A ferry crosses a river to a jetty, past two piers. The current differs from one trial to the next."""

import jax.numpy as jnp

from mppilab.control import Course, Metric, System

PIERS = [{"disc": [-1.2, -0.6, 0.7]}, {"disc": [1.4, 0.9, 0.7]}]


def build(current=0.0, margin=0.1, dt=0.1):
    """Each parameter is a key under `environment`. `current` is in m/s, and `margin` in metres."""
    jetty = jnp.array([4.0, 0.0])
    river = Course(PIERS, body_radius=0.2)

    def dynamics(x, u):  # x = (east, north, heading, speed), u = (thrust, turn rate)
        heading = x[2] + dt * u[1]
        speed = x[3] + dt * (u[0] - x[3])
        velocity = jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading) - current])
        return jnp.concatenate([x[:2] + dt * velocity, jnp.array([heading, speed])])

    def distance(x):
        return jnp.linalg.norm(x[:2] - jetty)

    def cost(x, u):  # the planner avoids only what the cost penalises
        return 5 * distance(x) + jnp.where(river.clearance(x) < margin, 1000.0, 0.0)

    return System(
        dynamics=dynamics,
        cost=cost,
        dt=dt,
        start=[-4, 0, 0, 0],
        control_limits=[2, 1.5],
        state_names=["east [m]", "north [m]", "heading [rad]", "speed [m/s]"],
        control_names=["thrust [m/s²]", "turn rate [rad/s]"],
        angles=[2],
        cell_coordinates=[0, 1],
        noise={"std": 0.2},
        max_steps=200,
        distance=distance,
        at_goal=lambda x: distance(x) < 0.5,
        clearance=river.clearance,
        collisions="swept",
        metrics={"top_speed": Metric(lambda x, u: x[3], "max", "m/s")},
    )
