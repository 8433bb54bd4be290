"""The CPU layout: one trial at a time, its points taking turns on the same random numbers.

Noise is drawn for a window of steps, then every point that is still running uses it. The counts of
trials and points are data, so a trial runs through the same machine code whatever shares its batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.tuned.operands import Operands
from mppilab.control.tuned.trees import blank, put, take

Build = Callable[[Operands, Array], Any]  # gives one trial, with the methods of `protocols.base.Protocol`


def run_narrow(
    build: Build, capacity: int, window: int, operands: Operands, points: Array, first: Array, count: Array
) -> tuple[Any, Any]:
    """Trials first … first + count − 1 of the first `points` rows of `operands`.

    Returns the summaries, (slots, capacity, ...), and the legs' records, (slots, capacity, legs, ...).
    """
    slots = len(operands.floats)
    example = build(take(operands, 0), first)
    state_shape = jax.eval_shape(example.start)

    def each_point(trial: Array, visit: Callable[[Any, Array, Any], Any], carry: Any) -> Any:
        return lax.fori_loop(0, points, lambda p, carry: visit(build(take(operands, p), trial), p, carry), carry)

    def run_leg(trial: Array, leg: Array, states: Any) -> Any:
        def run_window(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            opening, states = carry
            shared = build(take(operands, 0), trial)
            noise = jax.vmap(shared.draw, (None, 0))(leg, opening + jnp.arange(window))

            def advance(protocol: Any, p: Array, states: Any) -> Any:
                state = lax.while_loop(
                    lambda state: state.running & (state.step < opening + window),
                    lambda state: protocol.step(state, take(noise, state.step - opening)),
                    take(states, p),
                )
                return put(states, state, p)

            return opening + window, each_point(trial, advance, states)

        states = each_point(trial, lambda each, p, states: put(states, each.begin(take(states, p), leg), p), states)
        return lax.while_loop(lambda carry: jnp.any(carry[1].running), run_window, (jnp.int32(0), states))[1]

    def run_trial(i: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        states, summaries, records = carry
        trial = first + i.astype(first.dtype)

        def run_and_record(leg: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            states = run_leg(trial, leg, carry[0])
            return states, each_point(
                trial, lambda each, p, records: put(records, each.record(take(states, p)), p, i, leg), carry[1]
            )

        states = each_point(trial, lambda each, p, states: put(states, each.start(), p), states)
        states, records = lax.fori_loop(0, example.legs, run_and_record, (states, records))
        summaries = each_point(trial, lambda each, p, out: put(out, each.summary(take(states, p)), p, i), summaries)
        return states, summaries, records

    empty = (
        blank(state_shape, slots),
        blank(jax.eval_shape(example.summary, state_shape), slots, capacity),
        blank(jax.eval_shape(example.record, state_shape), slots, capacity, example.legs),
    )
    return lax.fori_loop(0, count, run_trial, empty)[1:]
