"""Iterative LQR (Li and Todorov 2004), with control limits (Tassa, Mansard and Todorov 2014)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.clock import Smoothing, now, planning_at
from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.controllers.gradients.blind_spots import blind_spots
from mppilab.control.controllers.gradients.box_qp import box_qp, solve_free
from mppilab.control.controllers.gradients.expansion import Expansion, LocalModel, Path, steered_coordinates
from mppilab.control.controllers.knots import Spline
from mppilab.control.linalg import apply, finite, product
from mppilab.control.parameters import Count, Horizon, NonNegative, Positive
from mppilab.control.system import System
from mppilab.control.tuned.trees import take

_STEP_SIZES = (1, 0.5, 0.25, 0.1, 0.04, 0.015, 0.005, 0)  # α of the line search
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-3, 10.0, 4.0
_WIDEST_SPAN = 1e6  # stands in for the range of a control without limits
_ROUNDING = 1e-6  # of a path's cost in float32
_WRITTEN_OUT = 64  # terms of a matrix product. XLA's own sum takes three times as long


class Memory(NamedTuple):
    plan: Array  # (horizon, m)
    states: Array  # (horizon, state size): at which the plan expects to apply each control
    gains: Array  # (horizon, m, n)
    damping: Array  # μ


def backward_pass(local: Expansion, path: Path, limits: Array, damping: Array) -> tuple[Array, Array]:
    """The feedback law δu = k + K δx that minimises the expansion within the limits.

    It returns k, (horizon, m), and K, (horizon, m, n).
    """
    n = local.final_gradient.size
    span = limits[:, 1] - limits[:, 0]
    span = jnp.where(span > 0, jnp.minimum(span, _WIDEST_SPAN), 1)

    def earlier(value: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (v_x, v_xx), (f, l_z, l_zz, u) = value, stage
        q_z = apply(f.T, l_z + jnp.pad(v_x, (0, len(u))))
        q_zz = product(f.T, product(l_zz + jnp.pad(v_xx, (0, len(u))), f, _WRITTEN_OUT), _WRITTEN_OUT)
        q_x, q_u, q_xx, q_ux, q_uu = q_z[:n], q_z[n:], q_zz[:n, :n], q_zz[n:, :n], q_zz[n:, n:]
        # μ has no unit: it prices a change over a control's whole range, in what the cost varies by.
        variation = jnp.ptp(path.costs[:-1]) + jnp.sum(jnp.abs(q_u) * span) / 100
        damped = q_uu + jnp.diag(damping * variation / span**2)
        k, is_free = box_qp(damped, q_u, limits[:, 0] - u, limits[:, 1] - u)
        gain = -solve_free(damped, q_ux, is_free)
        v_x = q_x + apply(gain.T, apply(q_uu, k) + q_u) + apply(q_ux.T, k)
        v_xx = q_xx + product(gain.T, product(q_uu, gain) + q_ux) + product(q_ux.T, gain)
        return (v_x, (v_xx + v_xx.T) / 2), (k, gain)

    stages = local.slopes, local.gradients, local.hessians, path.controls
    k, gains = lax.scan(earlier, (local.final_gradient, local.final_hessian), stages, reverse=True)[1]
    return finite(k), finite(gains)  # where the pass overflowed, the plan stays as it is


def next_damping(damping: Array, step_size: Array) -> Array:
    """The damping for the next iteration: less after a full step, and more after a short one.

    Past the most it starts again from the least, so that long steps may leave a local minimum.
    """
    changed = damping * jnp.where(step_size == 1, 1 / _DAMPING_FACTOR, jnp.where(step_size < 0.5, _DAMPING_FACTOR, 1))
    return jnp.where(changed > _MOST_DAMPING, _LEAST_DAMPING, jnp.maximum(changed, _LEAST_DAMPING))


def best_of(paths: Path) -> tuple[Path, Array]:
    """The cheapest path and its position. Of those that only rounding tells apart, it is the first."""
    totals = jnp.where(jnp.isfinite(paths.total), paths.total, jnp.inf)
    best = jnp.argmax(totals <= jnp.min(totals) + _ROUNDING * jnp.sum(jnp.abs(paths.costs[jnp.argmin(totals)])))
    return take(paths, best), best


def improved(model: LocalModel, path: Path, damping: Array) -> tuple[Path, Array, Array, dict[str, Array]]:
    """One iteration. It gives the new path, its gains, the new damping, and what the gradients failed to see."""
    local, sizes = model.expanded(path), jnp.array(_STEP_SIZES)
    k, gains = backward_pass(local, path, model.system.limits, damping)
    x, states = path.states[0], path.states[:-1]
    tried = jax.vmap(lambda size: model.tracked(x, states, path.controls + size * k, gains))(sizes)
    better, best = best_of(tried)
    return better, gains, next_damping(damping, sizes[best]), blind_spots(model, local, path, take(tried, 0))


def ilqr(
    system: System,
    horizon: Horizon = 15,
    iterations: Count = 2,
    control_weight: NonNegative = 0.0,
    smoothing: Positive = 0.2,
    penalty_scale: Positive = 0.1,
) -> Controller:
    """Improves one plan by the gradients of the system's dynamics and cost, within the control limits.

    It draws no samples, and so ignores the covariance. Each step starts from the plan of the step before.

    Args:
        system: The planner's model. JAX differentiates it, and a MuJoCo model gets finite differences.
        horizon: How many steps the plan covers.
        iterations: How many backward and forward passes each step takes.
        control_weight: The weight of |u − nominal|², which is added to the system's cost.
        smoothing: The width over which each `step_penalty` in the cost is rounded off, in the clearance's unit.
        penalty_scale: Multiplies each rounded `step_penalty`. Less lets the plan come nearer to obstacles.

    Returns:
        The controller. Its metrics `cost_jumps` and `flat_cost` say how often the cost had no useful gradient.

    Raises:
        ValueError: If no control changes the state.
    """
    spline, coordinates = Spline(system, horizon, None, "linear"), steered_coordinates(system)

    def step(memory: Memory, x: Array, covariance: Array, noise: Array) -> Decision:
        def iterate(carry: tuple[Path, Array, Array], _: None) -> tuple[tuple[Path, Array, Array], dict[str, Array]]:
            path, gains, damping, unseen = improved(model, carry[0], carry[2])
            return (path, gains, damping), unseen

        with planning_at(now()._replace(smoothing=Smoothing(smoothing, penalty_scale))):
            model = LocalModel(system, coordinates, control_weight, horizon)
            # The old plan is tried with its feedback and without: a gust may have moved the state a little or far.
            warm = jax.vmap(lambda share: model.tracked(x, memory.states, memory.plan, share * memory.gains))
            start = best_of(warm(jnp.array([0.0, 1.0])))[0], memory.gains, memory.damping
            (path, gains, damping), unseen = lax.scan(iterate, start, length=iterations)
        later_gains = jnp.concatenate([gains[1:], jnp.zeros_like(gains[:1])])
        memory = Memory(spline.shifted(path.controls), path.states[1:], later_gains, damping)
        control = jnp.where(jnp.isfinite(path.total), path.controls[0], jnp.nan)
        return Decision(control, memory, metrics={name: jnp.any(flags) for name, flags in unseen.items()})

    def init() -> Memory:
        gains = jnp.zeros((*spline.shape, len(coordinates)))
        return Memory(spline.first_plan(), jnp.zeros((horizon, system.state_size)), gains, jnp.float32(_LEAST_DAMPING))

    return Controller(init, step)
