"""A 2 × 64 network as the model. Its weights are random, since only its speed is measured."""

import jax.numpy as jnp
import numpy as np

from mppilab.control import System


def build() -> System:
    generator = np.random.default_rng(1)
    *hidden, last = (generator.normal(0, 0.1, shape).astype(np.float32) for shape in ((3, 64), (64, 64), (64, 2)))

    def dynamics(x, u):
        activations = jnp.concatenate([x, u])
        for weights in hidden:
            activations = jnp.tanh(activations @ weights)
        return x + activations @ last

    return System(dynamics=dynamics, cost=lambda x, u: jnp.sum(x**2), start=[1, 0], control_limits=[1], max_steps=30)
