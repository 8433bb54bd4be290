"""A system around one path: its dynamics to first order, and its cost to second."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.clock import called, now
from mppilab.control.engines.quaternions import at_quaternions, turned_slightly
from mppilab.control.linalg import finite
from mppilab.control.system import System
from mppilab.control.tuned.rollouts import controlled_states


class Path(NamedTuple):
    states: Array  # (horizon + 1, state size)
    controls: Array  # (horizon, m)
    costs: Array  # (horizon + 1,): of each step, and then the final cost

    @property
    def total(self) -> Array:
        return jnp.sum(self.costs, axis=-1)


class Expansion(NamedTuple):
    """The derivatives of the dynamics and the cost along one path.

    A step's cost depends on z: the change of the state that it reaches, followed by the change of its control.
    """

    slopes: Array  # (horizon, n + m, n + m): of z, by the change of the state before the step and of the control
    gradients: Array  # (horizon, n + m)
    hessians: Array  # (horizon, n + m, n + m), made convex
    final_gradient: Array  # (n,)
    final_hessian: Array  # (n, n)


def convex(hessians: Array) -> Array:
    """Raises diagonals until no eigenvalue is negative, by Gill and Murray's (1974) modified Cholesky factorisation.

    The matrices are (size, size, count). One that is positive semidefinite already stays as it is.
    """
    size = len(hessians)
    largest = jnp.max(jnp.abs(hessians), axis=(0, 1))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(size)[:, None] > j, rest[j], 0)
        pivot = jnp.maximum(jnp.abs(rest[j, j]), jnp.max(column**2, axis=0) / jnp.where(largest > 0, largest, 1))
        return rest - column[:, None] * jnp.where(pivot > 0, column / pivot, 0), pivot - rest[j, j]

    return hessians + jnp.eye(size)[:, :, None] * lax.scan(eliminate, hessians, jnp.arange(size))[1]


def _to_second_order(function: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The gradient and the Hessian at zero, without the entries that do not exist, as at the tip of a norm."""
    gradient, along = jax.linearize(jax.grad(function), jnp.zeros(size))
    return finite(gradient), finite(jax.vmap(along)(jnp.eye(size)))


def steered_coordinates(system: System) -> np.ndarray:
    """The n coordinates in which a plan can change the state. A quaternion has three, and other agents have none."""
    sizes = system.state_size, system.control_size
    is_steered = np.ones(sizes[0], bool) if system.engine else controlled_states(system.step, *sizes)
    if not is_steered.any():
        raise ValueError("no control changes the state, so ilqr has nothing to plan. Check the dynamics")
    return np.setdiff1d(np.flatnonzero(is_steered), np.array(system.quaternions, int))


class LocalModel:
    """A system over one horizon from now. Changes of its state are in the steered coordinates."""

    def __init__(self, system: System, coordinates: np.ndarray, control_weight: float, horizon: int) -> None:
        self.system, self._coordinates, self._control_weight = system, coordinates, control_weight
        self.times = jnp.asarray(now().t + system.dt * jnp.arange(horizon), jnp.float32)  # at which each step begins

    def change(self, x: Array, origin: Array) -> Array:
        """The difference of two whole states in the steered coordinates, (n,)."""
        return self.system.difference(x, origin)[self._coordinates]

    def moved(self, x: Array, change: Array) -> Array:
        """The state x after a small change, (n,), in the steered coordinates."""
        places = np.full(len(x), len(change))
        places[self._coordinates] = np.arange(len(change))
        whole = jnp.append(change, 0)[places]
        return at_quaternions(self.system.quaternions, x + whole, turned_slightly, x, whole)

    def stage_cost(self, reached: Array, u: Array, t: Array) -> Array:
        """The cost of the step that began at the time t, with the control's own cost added."""
        system = self.system
        effort = u - system.at_setpoints(u, system.nominal)
        return system.stage_cost(reached, u, t + system.dt) + self._control_weight * jnp.sum(effort**2)

    def final_cost(self, x: Array) -> Array:
        final = self.system.final_cost
        return jnp.asarray(called(final, x, t=self.times[-1] + self.system.dt) if final else 0, jnp.float32)

    def tracked(self, x: Array, states: Array, controls: Array, gains: Array) -> Path:
        """The forward pass from x: each control, plus its gain times how far the state is from the one expected."""

        def advance(x: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            expected, planned, gain, t = stage
            u = jnp.clip(planned + jnp.sum(gain * self.change(x, expected), axis=1), *self.system.limits.T)
            reached = self.system.step(x, u, t)
            return reached, (reached, u)

        stages: tuple[Array, ...] = states, controls, gains, self.times
        last, steps = lax.scan(advance, jnp.asarray(x, jnp.float32), stages)
        reached, applied = steps
        costs = jnp.append(jax.vmap(self.stage_cost)(reached, applied, self.times), self.final_cost(last))
        return Path(jnp.vstack([x, reached]), applied, costs)

    def _slopes(self, x: Array, u: Array, reached: Array, t: Array) -> Array:
        """The Jacobian [A B] of one step by the state and the control, (n, n + m)."""
        kept, n = self._coordinates, len(self._coordinates)
        if self.system.engine:
            a, b = self.system.slopes(x, u, t)
            return jnp.hstack([a[kept][:, kept], b[kept]])

        def after(z: Array) -> Array:
            return self.change(self.system.step(self.moved(x, z[:n]), u + z[n:], t), reached)

        return jax.jacfwd(after)(jnp.zeros(n + len(u)))

    def expanded(self, path: Path) -> Expansion:
        n, m = len(self._coordinates), self.system.control_size

        def stage(x: Array, u: Array, reached: Array, t: Array) -> tuple[Array, ...]:
            def cost(z: Array) -> Array:
                return self.stage_cost(self.moved(reached, z[:n]), u + z[n:], t)

            slopes = jnp.vstack([finite(self._slopes(x, u, reached, t)), jnp.eye(m, n + m, n)])
            return slopes, *_to_second_order(cost, n + m)

        stages = path.states[:-1], path.controls, path.states[1:], self.times
        slopes, gradients, hessians = jax.vmap(stage, out_axes=(0, 0, 2))(*stages)
        final_gradient, final_hessian = jnp.zeros(n), jnp.zeros((n, n))
        if self.system.final_cost:
            final_gradient, final_hessian = _to_second_order(
                lambda z: self.final_cost(self.moved(path.states[-1], z)), n
            )
            final_hessian = convex(final_hessian[:, :, None])[:, :, 0]
        return Expansion(slopes, gradients, jnp.moveaxis(convex(hessians), 2, 0), final_gradient, final_hessian)
