"""Small systems with answers that can be worked out by hand."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control import Controller, Decision, Random, System


def lift(offset=0.0, mass=1.0, dt=0.05):
    """Height and climb rate. The thrust is u + offset."""

    def dynamics(x, u):
        climb = x[1] + dt * ((u[0] + offset) / mass - 9.81)
        return jnp.array([x[0] + dt * climb, climb])

    return System(
        dynamics=dynamics,
        cost=lambda x, u: 20 * x[0] ** 2 + x[1] ** 2,
        dt=dt,
        start=[0, 0],
        control_limits=[[0, 19.62]],
        noise={"std": 0.5},
        max_steps=60,
        clearance=lambda x: x[0] + 2,
        control_names=["thrust [N]"],
    )


def four_rotors(spin=0.0):
    """Height, three tilts, and their rates. Thrust grows with the square of a rotor's speed."""
    mixer = np.array([[1, 1, 1, 1], [30, -30, 0, 0], [0, 0, 30, -30], [4, 4, -4, -4]])

    def dynamics(x, u):
        rates = x[4:] + 0.02 * (mixer @ (1e-5 * u**2) - jnp.array([10.0, 0, 0, 0]))
        return jnp.concatenate([x[:4] + 0.02 * rates, rates])

    return System(
        dynamics=dynamics, cost=lambda x, u: x @ x, start=[1, 0, 0, 0, spin, 0, 0, 0], control_limits=[[0, 900]] * 4
    )


def compass(heading=0.0, declared=True):
    def wrapped(angle):
        return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi

    return System(
        dynamics=lambda x, u: wrapped(x + 0.1 * u),
        cost=lambda x, u: 100 * wrapped(x[0] - heading) ** 2,
        start=[heading],
        target=[heading],
        control_limits=[2],
        angles=[0] if declared else [],
        grid=1,
        noise={"std": 0.2},
        max_steps=200,
    )


def throttle(most=1.0, kink=1.0):
    """A speed that follows its command at a limited rate, towards a goal of 0.5."""

    def dynamics(x, u):
        hidden = 0 * jnp.sqrt(u[0] ** 2 + jnp.maximum(kink - x[0], 0))  # its slope is NaN beyond the kink
        return x + jnp.clip(u - x, -0.1 * most, 0.1 * most) + hidden

    return System(
        dynamics=dynamics, cost=lambda x, u: 100 * (x[0] - 0.5) ** 2, start=[0], control_limits=[1], max_steps=60
    )


def script(system, push=1.0):
    """Pushes with 1, 2, 3 … times `push`."""
    return Controller(lambda: jnp.float32(1), lambda k, x, covariance, noise: Decision(push * k * jnp.ones(1), k + 1))


def leak(rate=0.0, dt=0.25):
    """x' = u − rate · x, and the integral of time."""
    return System(
        dynamics=lambda x, u, t: x + dt * jnp.array([u[0] - rate * x[0], t]),
        cost=lambda x, u, t: t,
        dt=dt,
        disturbance=[[dt], [0]],
        start=[1, 0],
        control_limits=[99],
        noise={"std": 0},
        at_goal=lambda x, t: t > 0.99,
        distance=lambda x, t: 2 * t,
        clearance=lambda x, t: 5 - t,
        metrics={"clock": (lambda x, u, *, t: t, "last"), "torque": (lambda x, t: t[0], "last")},
    )


def lottery(random: Random, goal=(1.0, 2.0), mass=1.0, count: int = 2):
    place, gust = random.uniform("place", -4, 4, shape=count), random.uniform("gust", 1, 2)
    return System(
        dynamics=lambda x, u: x,
        cost=lambda x, u: place[0] + goal[0],
        disturbance=[[0], [0], [1]],
        start=jnp.array([place[0], place[1], 0]),
        nominal_control=[mass],
        control_limits=[9],
        noise={"std": gust},
        max_steps=1,
        metrics={
            "goal_x": lambda x, u: goal[0],
            "goal_y": lambda x, u: goal[1],
            "mass": lambda x, u: mass,
            "applied": lambda x, u: u[0],
            "gust": lambda x, u: gust,
        },
    )


def planner(system):
    """Applies the nominal control, and reports the cost in the planner's own model."""
    return Controller(lambda: (), lambda _, x, *rest: Decision(system.nominal_control, (), system.cost(x, x)))


def boxed():
    return System(
        dynamics=lambda x, u: x + u,
        cost=lambda x, u: x @ x,
        start={"low": [1, 2], "high": [3, 2]},
        control_limits=[1, 1],
    )


def namesakes(collisions=3, nominal_control="none"):
    return System(dynamics=lambda x, u: x + collisions * u, cost=lambda x, u: x @ x, start=[1], control_limits=[1])


def reader(source: Path):
    """Starts at the number of bytes that it can reach."""
    folder = source if source.is_dir() else source.parent
    size = sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())
    return System(dynamics=lambda x, u: x + u, cost=lambda x, u: x @ x, start=[size], control_limits=[1])


def asks_a_table(limit=1.0):
    def look_up(value):
        raise KeyError(f"no row for {value:g}")

    def metric(x, u):
        return jax.pure_callback(look_up, jax.ShapeDtypeStruct((), jnp.float32), limit + 0 * x[0])

    return System(
        dynamics=lambda x, u: x + u, cost=lambda x, u: x @ x, start=[1], control_limits=[1], metrics={"m": metric}
    )
