"""The linear-quadratic regulator, exact for a linear system with a quadratic cost."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.linalg import apply
from mppilab.control.parameters import NonNegative
from mppilab.control.system import System

_DOUBLINGS = 24  # each doubles the horizon that the Riccati solution covers


def riccati_gain(a: Array, b: Array, q: Array, r: Array, cross: Array) -> Array:
    """K of u = −K x, for x' = A x + B u and the stage cost xᵀQx + uᵀRu + 2 xᵀ·cross·u."""
    direct = jnp.linalg.solve(r, cross.T)

    def double(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flow, reach, value = carry
        damping = jnp.linalg.inv(jnp.eye(len(a)) + reach @ value)
        return (flow @ damping @ flow, reach + flow @ damping @ reach @ flow.T, value + flow.T @ value @ damping @ flow)

    start = a - b @ direct, b @ jnp.linalg.solve(r, b.T), q - cross @ direct
    value = lax.fori_loop(0, _DOUBLINGS, double, start)[2]
    return jnp.linalg.solve(r + b.T @ value @ b, b.T @ value @ a + cross.T)


def lqr(system: System, control_weight: NonNegative = 0.01) -> Controller:
    """Linear feedback to the target, from the dynamics and cost expanded there at the nominal control.

    It draws no samples and ignores the sampling covariance. JAX must be able to differentiate the system, so it cannot
    control a MuJoCo model.

    Args:
        system: The planner's model. In a study, mppilab passes it.
        control_weight: The weight of |u − nominal|², which is added to the system's cost. That cost therefore need not
            penalise the control itself.

    Returns:
        The controller.
    """
    target, trim, free = system.target_state(), system.nominal, system.is_free

    def init() -> Array:
        def reached(x: Array, change: Array) -> Array:
            return system.step(x, trim + free * change, 0.0)

        def stage(x: Array, change: Array) -> Array:
            cost = system.stage_cost(reached(x, change), trim + free * change, system.dt)
            return cost + jnp.where(free, control_weight, 1) @ change**2

        a, b = jax.jacfwd(reached, (0, 1))(target, jnp.zeros_like(trim))
        (q, cross), (_, r) = jax.hessian(stage, (0, 1))(target, jnp.zeros_like(trim))
        return riccati_gain(a, b, q, r, cross)

    def step(gain: Array, x: Array, covariance: Array, noise: Array) -> Decision:
        return Decision(trim - apply(gain, system.difference(x, target)), gain)

    return Controller(init, step)
