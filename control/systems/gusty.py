"""The paper's two vehicles on a course, and in a noise field, that are new in each trial."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import jax.numpy as jnp

from mppilab.control.draws import Random
from mppilab.control.parameters import Count, NonNegative
from mppilab.control.system import System
from mppilab.control.systems.course import Obstacle
from mppilab.control.systems.uav import uav
from mppilab.control.systems.ugv import ugv

_GOAL = (3.5, 3.5)
_CALM = 0.1  # the paper's background noise


def gusty(
    random: Random,
    vehicle: Literal["uav", "ugv"] = "uav",
    discs: Count = 10,
    gusts: Count = 4,
    gust_std: NonNegative = 2.0,
    body_radius: NonNegative = 0.2,
) -> System:
    """One of the paper's vehicles, among discs and patches of strong noise that are new in each trial.

    Args:
        random: The trial's random numbers. In a study, mppilab passes them.
        vehicle: "uav" or "ugv", whose state and controls it has.
        discs: The number of round obstacles.
        gusts: The number of patches of noise.
        gust_std: The largest standard deviation at a patch's centre, in the disturbance's units. Each patch draws from
            0.2 to 1 times this, for each component.
        body_radius: The radius of the robot's round body, in metres.

    Returns:
        The system.
    """
    # Along and across the line from the start to the goal, which keeps both clear.
    along, across, radii = random.uniform("discs", [-3.6, -3.5, 0.4], [2.9, 3.5, 0.8], shape=(discs, 3)).T
    placed = jnp.stack([(along - across) / math.sqrt(2), (along + across) / math.sqrt(2), radii], axis=1)
    obstacles: list[Obstacle] = [{"disc": list(disc)} for disc in placed]
    centres = random.uniform("gust centres", -3.5, 3.5, shape=(gusts, 2))
    widths = random.uniform("gust widths", 0.8, 1.8, shape=gusts)
    strengths = gust_std * random.uniform("gust strengths", 0.2, 1.0, shape=(gusts, 2))
    bumps = [
        {"centre": list(centre), "width": width, "std": list(strength)}
        for centre, width, strength in zip(centres, widths, strengths, strict=True)
    ]
    build: Callable[..., System] = uav if vehicle == "uav" else ugv
    system = build(goal=_GOAL, obstacles=obstacles, body_radius=body_radius)
    start = (-4, -4, 0, math.pi / 4 if vehicle == "ugv" else 0)
    return replace(system, start=start, noise={"std": _CALM, "bumps": bumps}, max_steps=300)
