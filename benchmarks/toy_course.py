"""A course of one step and a driver, whose every mean is known. `verdict_coverage.py` and the tests race them."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtr

from mppilab.control import Controller, Decision, Metric, Random, System


def course(world: Random, length: float = 10.0, hardness: float = 1.0, weight: float = 1.0) -> System:
    """The `time` is the length, up to twice that by the course's difficulty, plus the driver's delay."""
    difficulty = world.uniform("difficulty", 0, 1)
    return System(
        dynamics=lambda x, u: jnp.append(u, x[2]),
        cost=lambda x, u: weight * (1 + u[0] ** 2),
        disturbance=[[0.0], [0.0], [1.0]],
        start=[0.0, 2.0, 0.0],
        control_limits=[100.0, 100.0],
        max_steps=1,
        collisions="at_steps",
        collides=lambda x: x[1] < hardness * difficulty,
        at_goal=lambda x: x[1] != 2,
        metrics={"time": Metric(lambda x, u: length * (1 + difficulty) + u[0], "last", "s")},
    )


def driver(
    system: System,
    gain: float = 1.0,
    delay: float = 0.0,
    reach: float = 1.0,
    gives_up: float = 0.0,
    unlucky: float = 0.0,
    luck: float = 0.0,
) -> Controller:
    """Its delay is `delay` + (`gain` − 1)² + a standard normal, of which `luck` picks one of four.

    It crashes on courses harder than its `reach`, in the share `gives_up` of its slowest trials, and in the share
    `unlucky` of any trials.
    """

    def step(memory: Any, x: Any, covariance: Any, noise: Any) -> Decision:
        # Each gain turns the noise by another angle, as a chaotic loop would, so a search can be misled.
        first, second = noise[0, :, jnp.int32(luck)]
        cosine, sine = jnp.cos(977 * gain), jnp.sin(977 * gain)
        own, other = cosine * first + sine * second, cosine * second - sine * first
        is_lost = (ndtr(own) > 1 - gives_up) | (ndtr(other) < unlucky)
        return Decision(jnp.array([delay + (gain - 1) ** 2 + own, jnp.where(is_lost, -1, reach)]), memory)

    return Controller(init=lambda: (), step=step, noise_shape=(1, 2, 4))
