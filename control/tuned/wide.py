"""The GPU layout: a fixed number of lanes in lockstep, each running one trial of one point.

After every window of steps, a lane whose trial has ended takes the next one. Each lane draws its own
copy of its trial's numbers, in the kernel that makes its samples. Shared ones would be written and read once more,
and lanes would idle until all the points of a trial had ended.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mppilab.control.tuned.gpu.fusion import scanned
from mppilab.control.tuned.narrow import Build, Log
from mppilab.control.tuned.operands import Operands
from mppilab.control.tuned.trees import blank, choose, take

_MOST_DRAWN_EARLY = 32  # numbers a step; so few are drawn for a whole window at once, to spare each step their kernels


class Lanes(NamedTuple):
    job: Array  # trial · points + point; past the last job, the lane is idle
    leg: Array
    state: Any


def run_wide(
    build: Build,
    capacity: int,
    window: int,
    width: int,
    operands: Operands,
    points: Array,
    first: Array,
    count: Array,
    log: Log | None = None,
) -> tuple[Any, Any, Any]:
    """As `run_narrow`, for at most `capacity` jobs on `width` lanes. A job is one trial of one point.

    Returns the summaries, (1, capacity, ...), the legs' records, (1, capacity, legs, ...), and the log's table. Results
    are in the order of the jobs, so they lie together at the front however many points there are.
    """
    jobs = points * count
    example = build(take(operands, 0), first)

    def protocol_of(job: Array) -> Any:
        return build(take(operands, job % points), first + (job // points).astype(first.dtype))

    def opened(job: Array) -> Lanes:
        protocol, leg = protocol_of(job), jnp.int32(0)
        return Lanes(job, leg, protocol.begin(protocol.start(), leg))

    def advance(lane: Lanes) -> tuple[Lanes, Any, Any, Any]:
        protocol = protocol_of(lane.job)

        def step(state: Any, early: Any) -> tuple[Any, Any]:
            noise = jax.tree.map(
                lambda now, few: now if few is None else few, protocol.draw(lane.leg, state.step), early
            )
            return choose(state.running, protocol.step(state, noise), state), log and log.entry(protocol, state)

        drawn = jax.vmap(lambda ahead: protocol.draw(lane.leg, lane.state.step + ahead))(jnp.arange(window))
        early = jax.tree.map(lambda each: each if each[0].size <= _MOST_DRAWN_EARLY else None, drawn)
        state, entries = scanned(step, lane.state, early, window)
        entries = log and jnp.concatenate([entries, log.entry(protocol, state)[None]])
        return lane._replace(state=state), protocol.summary(state), protocol.record(state), entries

    def noted(log: Log, table: Array, entries: Array, before: Lanes, after: Lanes) -> Array:
        steps, job = before.state.step[:, None] + jnp.arange(window + 1), before.job[:, None]
        is_wanted = (job < jobs) & (steps <= after.state.step[:, None]) & (steps < log.span)
        beyond = log.rows + jnp.arange(steps.size).reshape(steps.shape)
        return table.at[jnp.where(is_wanted, log.row(job, steps), beyond)].set(
            entries, mode="drop", unique_indices=True
        )

    def move_on(lane: Lanes, next_job: Array) -> Lanes:
        following = Lanes(lane.job, lane.leg + 1, protocol_of(lane.job).begin(lane.state, lane.leg + 1))
        return choose(lane.state.running, lane, choose(following.leg < example.legs, following, opened(next_job)))

    def run_window(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, taken, summaries, records, table = carry
        lanes, summary, record, entries = jax.vmap(advance)(before)
        leg_ended = ~lanes.state.running & (lanes.job < jobs)
        trial_ended = leg_ended & (lanes.leg == example.legs - 1)

        def stored(results: Any, values: Any, ended: Array, *leg: Array) -> Any:
            index = (0, jnp.where(ended, lanes.job, capacity), *leg)
            return jax.tree.map(lambda array, rows: array.at[index].set(rows, mode="drop"), results, values)

        next_jobs = jnp.where(trial_ended, taken + jnp.cumsum(trial_ended) - 1, jobs)
        return (
            jax.vmap(move_on)(lanes, next_jobs),
            taken + jnp.sum(trial_ended),
            stored(summaries, summary, trial_ended),
            stored(records, record, leg_ended, lanes.leg),
            log and noted(log, table, entries, before, lanes),
        )

    state_shape = jax.eval_shape(example.start)
    start = (
        jax.vmap(opened)(jnp.arange(width)),
        jnp.int32(width),
        blank(jax.eval_shape(example.summary, state_shape), 1, capacity),
        blank(jax.eval_shape(example.record, state_shape), 1, capacity, example.legs),
        log and log.empty(example),
    )
    return lax.while_loop(lambda carry: jnp.any(carry[0].job < jobs), run_window, start)[2:]
