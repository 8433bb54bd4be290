"""Swinging up a pendulum whose motor is too weak to lift it. State (θ, ω), with θ = 0 upright."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import Metric, NonNegative, Positive, System


def pendulum(
    mass: Positive = 1.0,
    length: Positive = 1.0,
    gravity: NonNegative = 10.0,
    max_speed: Positive = 8.0,
    dt: Positive = 0.05,
) -> System:
    """Swing-up of a uniform rod with one weak motor, with the physics of Gymnasium's Pendulum-v1.

    The state is the angle (0 is upright) and its rate. The control is a torque, within ±2 N m. It records the metric
    `peak_speed`.

    Args:
        mass: The rod's mass, in kg.
        length: The rod's length, in metres.
        gravity: The acceleration of gravity, in m/s².
        max_speed: The limit on the angle's rate, in rad/s.
        dt: The seconds in one control step.

    Returns:
        The system.
    """

    def dynamics(x: Array, u: Array) -> Array:
        acceleration = 1.5 * gravity / length * jnp.sin(x[0]) + 3 / (mass * length**2) * u[0]
        speed = jnp.clip(x[1] + dt * acceleration, -max_speed, max_speed)
        return jnp.array([x[0] + dt * speed, speed])

    def tilt(x: Array) -> Array:
        return x[0] - math.tau * jnp.floor(x[0] / math.tau + 0.5)

    def draw(axes: Any, x: Array) -> None:
        axes.plot([0, length * math.sin(x[0])], [0, length * math.cos(x[0])], color="0.3", linewidth=6)
        axes.plot([0, 0], [0, length], ":", color="seagreen", zorder=1)  # where it should stand
        axes.plot(0, 0, "o", color="black", markerfacecolor="white")
        axes.set(xlim=(-1.2 * length, 1.2 * length), ylim=(-1.2 * length, 1.2 * length), aspect=1)
        axes.set(xlabel="x [m]", ylabel="height [m]")

    push = 3 * dt / (mass * length**2)
    return System(
        dynamics=dynamics,
        cost=lambda x, u: tilt(x) ** 2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2,
        dt=dt,
        disturbance=[[dt * push], [push]],  # a torque; ∂dynamics/∂u would vanish at the speed limit
        cell_coordinates=(0, 1),
        at_goal=lambda x: (jnp.abs(tilt(x)) < 0.15) & (jnp.abs(x[1]) < 0.5),
        distance=lambda x: jnp.hypot(tilt(x), x[1]),
        metrics={"peak_speed": Metric(lambda x, u: jnp.abs(x[1]), "max", "rad/s")},
        draw=draw,
        start=(math.pi, 0),
        control_limits=(2,),
        state_names=("angle [rad]", "spin [rad/s]"),
        control_names=("torque [N m]",),
        arena=((-1, 7.5), (-8, 8)),
        noise={"std": 0.3},
        max_steps=200,
    )
