"""The path cost J of sampled control sequences."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.clock import called, now
from mppilab.control.engines.rollouts import engine_costs
from mppilab.control.system import System
from mppilab.control.tuned.rollouts import Stage, tuned_costs
from mppilab.control.tuned.scalars import TooLarge


def plain_costs(
    stage: Stage, final_cost: Callable[[Array], Array] | None, state: Array, controls: Array, plan: Array, times: Array
) -> Array:
    """Each sequence's cost, (rollouts,), by `vmap` and `scan`. Tests compare `tuned_costs` with it."""

    def path_cost(sequence: Array) -> Array:
        def add_step(carry: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            reached, cost = stage(carry[0], *given)
            return (reached, carry[1] + cost), None

        (last, cost), _ = lax.scan(add_step, (state, jnp.float32(0)), (sequence, plan, times))
        return cost + final_cost(last) if final_cost else cost

    return jax.vmap(path_cost, 2)(controls)


def rollout_costs(
    system: System,
    state: Array,
    controls: Array,
    extra_cost: Callable[[Array, Array], Array] | None = None,
    plan: Array | None = None,
    t: ArrayLike | None = None,
) -> Array:
    """Rolls each control sequence out through the model, without noise, and sums its cost.

    The sum is of the system's `cost` at every state reached, and its `final_cost` at the last. Under a spec's
    `controller.models`, each sequence is rolled out on every model, and its cost is their `risk`.

    Args:
        system: The planner's model.
        state: The state from which every rollout starts, (n,).
        controls: The sequences, (horizon, m, rollouts).
        extra_cost: `extra_cost(u, planned)` returns a scalar that is added for every control u, (m,). `planned` is that
            step's row of `plan`.
        plan: The planned controls, (horizon, m). The default is the nominal control at every step.
        t: The time of `state`, in seconds since the episode began. The default is that of the controller's step.

    Returns:
        The cost of each sequence, (rollouts,). It may be NaN or infinite, as for a rollout that turned unstable.
    """
    start = now().t if t is None else t
    if (models := now().models) is None:
        return _costs_on(system, state, controls, extra_cost, plan, start)
    return models.scores(
        system, lambda model: _costs_on(model, state, controls, extra_cost, plan, start), controls.shape[-1]
    )


def _costs_on(
    system: System,
    state: Array,
    controls: Array,
    extra_cost: Callable[[Array, Array], Array] | None,
    plan: Array | None,
    start: ArrayLike,
) -> Array:
    """The same as `rollout_costs` for one model, in the form that suits it."""
    form = now().rollout

    def stage(x: Array, u: Array, planned: Array, t: Array) -> tuple[Array, Array]:
        reached = system.step(x, u, t)
        cost = system.stage_cost(reached, u, t + system.dt)
        return reached, jnp.asarray(cost + extra_cost(u, planned), jnp.float32) if extra_cost else cost

    def final_cost(x: Array) -> Array:
        assert system.final_cost is not None
        return jnp.asarray(called(system.final_cost, x, t=start + len(controls) * system.dt), jnp.float32)

    plan = jnp.broadcast_to(system.nominal, controls.shape[:2]) if plan is None else plan
    times = start + system.dt * jnp.arange(len(controls))
    state, controls, plan, times = (jnp.asarray(each, jnp.float32) for each in (state, controls, plan, times))
    if system.engine:
        return engine_costs(system, state, controls, extra_cost, plan, times)
    last = final_cost if system.final_cost else None
    if form != "plain":
        with contextlib.suppress(TooLarge):
            return tuned_costs(stage, last, state, controls, plan, times, whatever_the_size=form == "tuned")
    return plain_costs(stage, last, state, controls, plan, times)
