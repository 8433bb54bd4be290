"""The CPU layout: one trial at a time, its points taking turns on the same random numbers.

Noise is drawn for a window of steps, then every point that is still running uses it. The counts of
trials and points are data, so a trial runs through the same machine code whatever shares its batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.tuned.operands import Operands
from mppilab.control.tuned.trees import blank, put, take

Build = Callable[[Operands, Array], Any]  # gives one trial, with the methods of `protocols.base.Protocol`


class Log(NamedTuple):
    """A table of the states of each trial's last leg. Job j = trial · points + point has `span` rows from j · `span`.

    An entry only copies what one step hands to the next, so that the step's arithmetic compiles as it does without.
    """

    entry: Callable[[Any, Any], Array]  # (protocol, state) -> one row
    rows: int
    span: Array

    def empty(self, protocol: Any) -> Array:
        return blank(jax.eval_shape(lambda: self.entry(protocol, protocol.start())), self.rows)

    def row(self, job: Array, step: Array) -> Array:
        return job * self.span + jnp.minimum(step, self.span - 1)


def run_narrow(
    build: Build,
    capacity: int,
    window: int,
    operands: Operands,
    points: Array,
    first: Array,
    count: Array,
    log: Log | None = None,
) -> tuple[Any, Any, Any]:
    """Trials first … first + count − 1 of the first `points` rows of `operands`.

    Returns the summaries, (slots, capacity, ...), the legs' records, (slots, capacity, legs, ...), and the log's table.
    """
    slots = len(operands.floats)
    example = build(take(operands, 0), first)
    state_shape = jax.eval_shape(example.start)

    def each_point(trial: Array, visit: Callable[[Any, Array, Any], Any], carry: Any) -> Any:
        return lax.fori_loop(0, points, lambda p, carry: visit(build(take(operands, p), trial), p, carry), carry)

    def run_leg(i: Array, trial: Array, leg: Array, states: Any, table: Any) -> tuple[Any, Any]:
        def run_window(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            opening, states, table = carry
            shared = build(take(operands, 0), trial)
            noise = jax.vmap(shared.draw, (None, 0))(leg, opening + jnp.arange(window))

            def advance(protocol: Any, p: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                def noted(state: Any, table: Any) -> Any:
                    return log and put(table, log.entry(protocol, state), log.row(i * points + p, state.step))

                state, table = lax.while_loop(
                    lambda now: now[0].running & (now[0].step < opening + window),
                    lambda now: (protocol.step(now[0], take(noise, now[0].step - opening)), noted(*now)),
                    (take(carry[0], p), carry[1]),
                )
                return put(carry[0], state, p), noted(state, table)

            return opening + window, *each_point(trial, advance, (states, table))

        states = each_point(trial, lambda each, p, states: put(states, each.begin(take(states, p), leg), p), states)
        return lax.while_loop(lambda carry: jnp.any(carry[1].running), run_window, (jnp.int32(0), states, table))[1:]

    def run_trial(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, summaries, records, table = carry
        trial = first + i.astype(first.dtype)

        def run_and_record(leg: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            states, table = run_leg(i, trial, leg, carry[0], carry[2])
            records = each_point(
                trial, lambda each, p, records: put(records, each.record(take(states, p)), p, i, leg), carry[1]
            )
            return states, records, table

        states = each_point(trial, lambda each, p, states: put(states, each.start(), p), states)
        states, records, table = lax.fori_loop(0, example.legs, run_and_record, (states, records, table))
        summaries = each_point(trial, lambda each, p, out: put(out, each.summary(take(states, p)), p, i), summaries)
        return states, summaries, records, table

    empty = (
        blank(state_shape, slots),
        blank(jax.eval_shape(example.summary, state_shape), slots, capacity),
        blank(jax.eval_shape(example.record, state_shape), slots, capacity, example.legs),
        log and log.empty(example),
    )
    return lax.fori_loop(0, count, run_trial, empty)[1:]
