"""Systems as a user would write them, whose scenes can be worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control import Controller, Decision, Random, System

GOAL = np.array([4.0, 0.0])
RADIUS = 0.8


def _puck(**fields):
    usual = {
        "dynamics": lambda x, u: x + 0.1 * u,
        "cost": lambda x, u: 10 * jnp.linalg.norm(x - GOAL),
        "at_goal": lambda x: jnp.linalg.norm(x - GOAL) < 0.4,
        "start": [-4, 0],
        "control_limits": [[-1, 2], 2],
        "cell_coordinates": [0, 1],
        "arena": [[-5, 5], [-3, 3]],
        "noise": {"std": 0.5},
        "dt": 0.1,
        "max_steps": 120,
    }
    return System(**usual | fields)


def ferry_at(t):
    """It crosses the straight way to the goal after the puck has gone by."""
    return jnp.array([-2.0, 2.4 * jnp.cos(0.4 * t)])


def ferry(fear=300.0):
    """A disc that moves with time, and one that stays."""

    def clearance(x, t):
        return jnp.minimum(jnp.linalg.norm(x - ferry_at(t)), jnp.linalg.norm(x - jnp.array([1.5, 0.5]))) - RADIUS

    return _puck(
        cost=lambda x, u, t: 10 * jnp.linalg.norm(x - GOAL) + fear * (clearance(x, t) < 0.1),
        clearance=clearance,
        collisions="swept",
    )


def pond():
    """It says only whether it collides, and that through a callback."""

    def is_wet(x):
        return np.linalg.norm(x - np.array([0.5, 0.3]), axis=-1) < RADIUS

    return _puck(
        collides=lambda x: jax.pure_callback(is_wet, jax.ShapeDtypeStruct((), bool), x, vmap_method="broadcast_all")
    )


def fence():
    """A wall of 4 mm."""
    return _puck(clearance=lambda x: jnp.abs(x[0] - 1.003) - 0.002, collisions="swept")


def circle_at(t):
    return 2 * jnp.array([jnp.cos(0.5 * t), jnp.sin(0.5 * t)])


def orbit(lane=0.0):
    """It follows a point around a circle, or only keeps to the circle."""

    def distance(x, t):
        return jnp.where(lane > 0, jnp.abs(jnp.linalg.norm(x) - 2), jnp.linalg.norm(x - circle_at(t)))

    return _puck(cost=lambda x, u, t: 50 * distance(x, t) ** 2, distance=distance, at_goal=None, start=[2, 0])


def lottery(random: Random, place=1.0):
    """Its post, or else only its mass, is new in each trial."""
    post, mass = random.uniform("post", -2, 2, shape=2) * place, random.uniform("mass", 1, 2)
    return _puck(dynamics=lambda x, u: x + 0.1 * u / mass, clearance=lambda x: jnp.linalg.norm(x - post) - RADIUS)


def chain(links: int = 26, growth=0.9):
    """Many states, and no map."""
    return System(
        dynamics=lambda x, u: growth * jnp.append(x[0] + u, x[:-1]),
        cost=lambda x, u: jnp.tanh(x[0]) ** 2,
        start=[1.0] * links,
        control_limits=[1],
        max_steps=40,
        state_names=[f"link {letter} [{'m' if letter < 'n' else 'rad'}]" for letter in map(chr, range(97, 97 + links))],
    )


def painter():
    def draw(axes, x):
        raise KeyError("no paint")

    return _puck(draw=draw)


def straight_on(system):
    """Full speed ahead. Its memory could be taken for a plan, and is none."""
    return Controller(
        lambda: jnp.eye(system.control_size), lambda memory, x, *_: Decision(system.limits[:, 1] * memory[0], memory)
    )
