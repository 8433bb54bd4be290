"""Swinging up a pole on a cart. State (position, θ, speed, ω), with θ = 0 upright; the control is a force."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control import NonNegative, Positive, System, step_penalty


def cartpole(
    cart_mass: Positive = 1.0,
    pole_mass: Positive = 0.1,
    half_length: Positive = 0.5,
    gravity: NonNegative = 9.8,
    track: Positive = 2.4,
    dt: Positive = 0.04,
) -> System:
    """Swing-up of a pole on a cart that must stay on its track.

    The state is the cart's position, the pole's angle (0 is upright) and their two rates. The control is a force on the
    cart, within ±10 N.

    Args:
        cart_mass: The cart's mass, in kg.
        pole_mass: The pole's mass, in kg.
        half_length: Half the pole's length, in metres.
        gravity: The acceleration of gravity, in m/s².
        track: How far the cart may go from the middle before it collides, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.
    """
    mass = cart_mass + pole_mass

    def dynamics(x: Array, u: Array) -> Array:
        sine, cosine = jnp.sin(x[1]), jnp.cos(x[1])
        thrust = (u[0] + pole_mass * half_length * x[3] ** 2 * sine) / mass
        spin = (gravity * sine - cosine * thrust) / (half_length * (4 / 3 - pole_mass * cosine**2 / mass))
        rates = x[2:] + dt * jnp.array([thrust - pole_mass * half_length * spin * cosine / mass, spin])
        return jnp.concatenate([x[:2] + dt * rates, rates])

    def clearance(x: Array) -> Array:
        return track - jnp.abs(x[0])

    def cost(x: Array, u: Array) -> Array:
        droop = 1 - jnp.cos(x[1])
        return 10 * droop + x[0] ** 2 + 0.1 * (x[2] ** 2 + x[3] ** 2) + step_penalty(clearance(x), 1000)

    def draw(axes: Any, x: Array) -> None:
        length, reach = 2 * half_length, track + 2 * half_length
        axes.plot([-track, track], [0, 0], "|-", color="0.6", markersize=14, markeredgewidth=2)
        axes.plot(x[0], 0, "s", color="0.3", markersize=9)
        axes.plot([x[0], x[0] + length * math.sin(x[1])], [0, length * math.cos(x[1])], color="black", linewidth=2.5)
        axes.set(xlim=(-reach, reach), ylim=(-1.3 * length, 1.3 * length), aspect=1)
        axes.set(xlabel="position [m]", ylabel="height [m]")

    return System(
        dynamics=dynamics,
        cost=cost,
        dt=dt,
        cell_coordinates=(0, 1),
        at_goal=lambda x: (jnp.cos(x[1]) > math.cos(0.15)) & (jnp.abs(x[3]) < 0.75),
        clearance=clearance,
        distance=lambda x: jnp.sqrt(x[0] ** 2 + 2 * (1 - jnp.cos(x[1])) + x[2] ** 2 + x[3] ** 2),
        draw=draw,
        start=(0, math.pi, 0, 0),
        control_limits=(10,),
        state_names=("position [m]", "angle [rad]", "speed [m/s]", "spin [rad/s]"),
        control_names=("force [N]",),
        arena=((-2.5, 2.5), (-1, 7.5)),
        noise={"std": 1.0},
        max_steps=250,
    )
