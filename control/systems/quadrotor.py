"""A quadrotor on a figure-eight. State: position, velocity, attitude as a quaternion, and body rates."""

import jax.numpy as jnp
from jax import Array

from mppilab.control import Metric, NonNegative, Positive, System

_GRAVITY = 9.81


def quadrotor(
    mass: Positive = 1.0,
    wind: tuple[float, float, float] = (2.0, 0.0, 0.0),
    drag: NonNegative = 0.3,
    rate_lag: Positive = 0.06,
    period: Positive = 6.0,
    size: NonNegative = 1.5,
    dt: Positive = 0.03,
) -> System:
    """A quadrotor that flies a figure-eight in wind, by its thrust in newtons and the body rates that it asks for.

    The state is its position, velocity, attitude as a quaternion, and body rates. It has no goal, and touching the
    ground is a collision. It records the metric `largest_error`.

    Args:
        mass: The mass, in kg.
        wind: The steady wind along x, y and z, in m/s.
        drag: The force of drag for each unit of airspeed, in N s/m.
        rate_lag: The time constant with which the body rates follow their commands, in seconds.
        period: The seconds for one figure-eight.
        size: Half the figure's length, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.
    """
    pace = 2 * jnp.pi / period

    def reference(t: Array) -> tuple[Array, Array]:
        position = jnp.array([size * jnp.sin(pace * t), 0.4 * size * jnp.sin(2 * pace * t), 1.5])
        return position, size * pace * jnp.array([jnp.cos(pace * t), 0.8 * jnp.cos(2 * pace * t), 0])

    def dynamics(x: Array, u: Array) -> Array:
        velocity, (w, i, j, k), rates = x[3:6], x[6:10], x[10:]
        up = jnp.array([2 * (i * k + w * j), 2 * (j * k - w * i), 1 - 2 * (i * i + j * j)])
        force = u[0] * up - drag * (velocity - jnp.asarray(wind))
        velocity += dt * (force * (1 / mass) - jnp.array([0, 0, _GRAVITY]))
        rates += (1 - jnp.exp(-dt / rate_lag)) * (u[1:] - rates)
        attitude = x[6:10] + dt / 2 * jnp.append(-x[7:10] @ rates, w * rates + jnp.cross(x[7:10], rates))
        return jnp.concatenate([x[:3] + dt * velocity, velocity, attitude * (1 / jnp.linalg.norm(attitude)), rates])

    def cost(x: Array, u: Array, t: Array) -> Array:
        position, velocity = reference(t)
        return 40 * jnp.sum((x[:3] - position) ** 2) + 2 * jnp.sum((x[3:6] - velocity) ** 2) + 10 * (1 - x[6] ** 2)

    def distance(x: Array, t: Array) -> Array:
        return jnp.linalg.norm(x[:3] - reference(t)[0])

    return System(
        dynamics=dynamics,
        cost=cost,
        dt=dt,
        nominal_control=(mass * _GRAVITY, 0, 0, 0),
        cell_coordinates=(0, 1),
        clearance=lambda x: x[2],
        collisions="swept",
        target=(0, 0, 1.5, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0),
        distance=distance,
        metrics={"largest_error": Metric(lambda x, u, t: distance(x, t), "max", "m")},
        start=(0, 0, 1.5, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0),
        control_limits=((0, 25), 6, 6, 2),
        arena=((-2.5, 2.5), (-2.5, 2.5)),
        grid=5,
        noise={"std": [1.0, 0.5, 0.5, 0.2]},
        max_steps=400,
        state_names=(
            *(f"{axis} [m]" for axis in "xyz"),
            *(f"v{axis} [m/s]" for axis in "xyz"),
            *(f"q{part}" for part in "wxyz"),
            *(f"{axis} rate [rad/s]" for axis in ("roll", "pitch", "yaw")),
        ),
        control_names=("thrust [N]", *(f"{axis} command [rad/s]" for axis in ("roll", "pitch", "yaw"))),
    )
