"""A two-link arm holds its hand at a mark, which is somewhere else in each trial."""

from pathlib import Path

import jax.numpy as jnp

from mppilab.control import Random, mujoco_system


def build(model: Path, world: Random, calm=0.02):
    """`world` gives the trial's own draws. `calm` weighs the joints' speeds."""
    mark = jnp.array([world.uniform("reach", 0.2, 0.4), 0, world.uniform("height", 0.5, 0.8)])

    def distance(s):
        return jnp.linalg.norm(s.site("hand") - s.body("mark"))

    return mujoco_system(
        model,
        cost=lambda s, u: 10 * distance(s) + calm * jnp.sum(s.qvel**2),
        distance=distance,
        mocap={"mark": mark},
        substeps=4,
        max_steps=50,
    )
