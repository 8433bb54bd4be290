"""Path costs through an engine: it rolls the whole batch out, and JAX then computes every state's cost at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.clock import called, takes_time
from mppilab.control.engines.base import Reading
from mppilab.control.engines.view import OfView
from mppilab.control.system import System

Read = Callable[[Reading], Array]


def _priced(function: Callable[..., Any], read: Read, *arguments: Array, t: Array) -> Array:
    if not isinstance(function, OfView):
        return jnp.asarray(called(function, *arguments, t=t), jnp.float32)
    time = {"t": t} if takes_time(function, len(arguments)) else {}
    return jnp.asarray(function.given(read, *arguments, **time), jnp.float32)


def _readings_of(system: System, x: Array, u: Array, t: Array) -> tuple[Reading, ...]:
    """The readings that the system's costs use, so that the engine computes and returns no others."""
    found: set[Reading] = set()

    def note(reading: Reading) -> Array:
        found.add(reading)
        return jnp.zeros(reading.size)

    jax.eval_shape(lambda: _priced(system.cost, note, x, u, t=t))
    if final_cost := system.final_cost:
        jax.eval_shape(lambda: _priced(final_cost, note, x, t=t))
    return tuple(sorted(found))


def engine_costs(
    system: System,
    state: Array,
    controls: Array,
    extra_cost: Callable[[Array, Array], Array] | None,
    plan: Array,
    times: Array,
) -> Array:
    """As `rollout_costs`. A rollout that turned unstable costs NaN, whatever the cost makes of its states."""
    assert system.engine
    wanted, ends = _readings_of(system, state, plan[0], times[0]), times + system.dt
    firsts = dict(zip(wanted, np.cumsum([0, *(each.size for each in wanted)]).tolist(), strict=False))

    def reader(values: Array) -> Read:
        return lambda reading: values[firsts[reading] : firsts[reading] + reading.size]

    def stage_cost(x: Array, values: Array, u: Array, planned: Array, t: Array) -> Array:
        cost = _priced(system.cost, reader(values), x, u, t=t)
        return cost + extra_cost(u, planned) if extra_cost else cost

    def path_cost(states: Array, values: Array, sequence: Array) -> Array:
        cost = jnp.sum(jax.vmap(stage_cost)(states, values, sequence, plan, ends))
        if system.final_cost:
            cost += _priced(system.final_cost, reader(values[-1]), states[-1], t=ends[-1])
        return jnp.where(jnp.isnan(states[-1, 0]), jnp.nan, cost)

    sequences = jnp.moveaxis(controls, 2, 0)
    return jax.vmap(path_cost)(*system.engine.paths(state, sequences, wanted, times[0]), sequences)
