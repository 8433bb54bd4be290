"""The cost of many control sequences at once, as vector loops over the sequences.

The form follows from the traced operations alone, never from a clock, so that a trial's bits repeat.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.tuned.element_sources import size_of
from mppilab.control.tuned.emission import Emitter, Values, kept_in_memory, needed_for
from mppilab.control.tuned.inlining import flattened, operation_count
from mppilab.control.tuned.lanes import computed_once, for_a_gpu, lane_rows
from mppilab.control.tuned.scalars import Scalars, TooLarge
from mppilab.control.tuned.varying_elements import Reach

# In instructions. A step costs about a millisecond of compiling for each.
_LARGEST_STEP = 6000
_LARGEST_UNROLLED_STEP, _LARGEST_UNROLLED = 100, 2000  # a whole rollout as one loop, with its state in registers
_MOST_STATES = 64  # state coordinates that the controls may influence
_MOST_SHARED = 1 << 22  # numbers that are computed ahead for the whole horizon

Stage = Callable[[Array, Array, Array, Array], tuple[Array, Array]]  # (x, u, planned, t) -> reached, cost


def _reach_of(function: Callable[..., Any], *arguments: Array) -> Reach:
    traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(each.shape, jnp.float32) for each in arguments))
    if traced.effects or operation_count(traced.jaxpr) > 2 * _LARGEST_STEP:
        raise TooLarge
    return Reach(flattened(traced))


class _Rewritten:
    """The wanted elements of a function's results, as operations on lanes and on what the lanes share."""

    def __init__(self, reach: Reach, wanted: Sequence[tuple[int, int]], budget: float) -> None:
        scalars, self.reach = Scalars(reach), reach
        self._results = [scalars.element(reach.jaxpr.outvars[result], at) for result, at in wanted]
        self._nodes = needed_for(self._results, scalars.nodes.values())
        self.size = sum(node.size for node in self._nodes)
        self.is_plain_arithmetic = all(node.size <= 1 and node.kind != "fold" for node in self._nodes)
        if self.size > budget:
            raise TooLarge
        shared = dict.fromkeys(node.detail[0] for node in self._nodes if node.kind in ("shared", "rows"))
        self._changing = [variable for variable in shared if variable in reach.of_arguments]
        self._fixed = reach.evaluate((variable for variable in shared if variable not in reach.of_arguments), {})
        self.shared_size = sum(map(size_of, self._changing))

    def shared(self, *arguments: Array) -> list[Array]:
        """Computes the values that all rollouts share, from the arguments of any one of them."""
        values = self.reach.evaluate(
            self._changing, self._fixed | dict(zip(self.reach.jaxpr.invars, arguments, strict=True))
        )
        return [values[variable] for variable in self._changing]

    def __call__(self, arguments: Values, shared: list[Array], lanes: int, one_loop: bool = False) -> list[Array]:
        kept = set() if one_loop else kept_in_memory(self._results, self._nodes)
        values = self._fixed | dict(zip(self._changing, shared, strict=True))
        return list(map(Emitter(self._nodes, kept, values, arguments, lanes).lanes, self._results))


def _controlled_states(reach: Reach, state: Array, control: Array) -> np.ndarray:
    """A mask of the state coordinates that the controls influence, after any number of steps."""
    controlled, every = np.zeros(len(state), bool), np.ones(len(control), bool)
    while (reach.spread([controlled, every, ~every, np.array(False)])[0] & ~controlled).any():
        controlled = controlled | reach.full_mask(reach.jaxpr.outvars[0])
        if controlled.sum() > _MOST_STATES:
            raise TooLarge
    return controlled


def controlled_states(step: Callable[[Array, Array, Array], Array], states: int, controls: int) -> np.ndarray:
    """Which state variables the controls of step(x, u, t) can ever change. All, where its operations do not show it."""
    x, u, t = jnp.zeros(states), jnp.zeros(controls), jnp.float32(0)
    try:
        return _controlled_states(_reach_of(lambda x, u, _, t: step(x, u, t), x, u, u, t), x, u)
    except TooLarge:
        return np.ones(states, bool)


def _steps_together(horizon: int, step_size: int) -> int:
    """How many steps to unroll in one turn of a GPU's loop.

    Between them the state stays in registers, and no kernel is launched.
    """
    most = max(_LARGEST_UNROLLED // max(step_size, 1), 1)
    return max(count for count in range(1, most + 1) if horizon % count == 0)


def tuned_costs(
    stage: Stage,
    final_cost: Callable[[Array], Array] | None,
    state: Array,
    controls: Array,
    plan: Array,
    times: Array,
    whatever_the_size: bool,
) -> Array:
    """The same costs as `plain_costs`, (rollouts,), faster.

    Raises TooLarge for a system that is better left to `vmap`.
    """
    horizon, size, lanes = controls.shape
    budget = np.inf if whatever_the_size else _LARGEST_STEP
    reach = _reach_of(stage, state, plan[0], plan[0], times[0])
    mask = _controlled_states(reach, state, plan[0])
    controlled = np.flatnonzero(mask).tolist()
    step = _Rewritten(reach, [*((0, i) for i in controlled), (1, 0)], budget)
    if horizon * step.shared_size > _MOST_SHARED:
        raise TooLarge
    if final_cost:
        final_reach = _reach_of(final_cost, state)
        final_reach.spread([mask])
        final = _Rewritten(final_reach, [(0, 0)], budget)

    # States that no control reaches, such as a clock or other agents, are rolled out once.
    def alone(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(mask, state, stage(x, given[0], *given)[0]), x

    last, states = (state, jnp.tile(state, (horizon, 1))) if mask.all() else lax.scan(alone, state, (plan, times))
    shared = jax.vmap(step.shared)(states, plan, plan, times)
    # Only a cheap step gains from unrolling, and XLA's time to fuse an intricate one has no bound.
    if for_a_gpu():  # where each turn of a loop is several kernels
        unrolled = step.size <= 2 * _LARGEST_UNROLLED_STEP and horizon * step.size <= 2 * _LARGEST_UNROLLED
    else:
        small = step.size <= _LARGEST_UNROLLED_STEP and horizon * step.size <= _LARGEST_UNROLLED
        unrolled = small and step.is_plain_arithmetic

    @functools.partial(jax.jit, inline=True)
    def advance(carry: tuple[list[Array], Array], given: tuple[Any, list[Array]]) -> tuple[Any, None]:
        arguments = {(0, i): each for i, each in zip(controlled, carry[0], strict=True)}
        *x, cost = step(arguments | {(1, i): given[0][i] for i in range(size)}, given[1], lanes, unrolled)
        return (x, carry[1] + cost), None

    carry = [jnp.full(lanes, state[i]) for i in controlled], jnp.zeros(lanes)
    if unrolled:
        rows = lane_rows(controls)
        for t in range(horizon):
            carry, _ = advance(carry, (rows[t * size : (t + 1) * size], [each[t] for each in shared]))
    else:
        together = _steps_together(horizon, step.size) if for_a_gpu() else 1
        carry, _ = lax.scan(advance, carry, (controls, shared), unroll=together)
    x, total = carry
    if final_cost:
        total += final({(0, i): each for i, each in zip(controlled, x, strict=True)}, final.shared(last), lanes)[0]
    return computed_once(total)


def on_lanes(function: Callable[[Array], Array], values: Array) -> Array:
    """`vmap`, for a function from one number to another."""
    try:
        reach = _reach_of(function, values[0])
        reach.spread([np.array(True)])
        rewritten = _Rewritten(reach, [(0, 0)], _LARGEST_STEP)
    except TooLarge:
        return jax.vmap(function)(values)
    return rewritten({(0, 0): values}, rewritten.shared(values[0]), len(values))[0]
