"""Any protocol with a log of its steps, a stretch at a time.

The closed loop is chaotic, so its arithmetic must compile as it does without the log. The log therefore only copies
what one step hands to the next, and the layouts drive this protocol like any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mppilab.control.protocols.base import Protocol
from mppilab.control.protocols.episode import Episode
from mppilab.control.tuned.trees import blank, choose, put

NOT_BEGUN = -1


class Bookmark(NamedTuple):
    """Where a trial stands between two stretches."""

    state: Any
    leg: Array


class State(NamedTuple):
    inner: Any
    leg: Array  # the inner protocol's
    is_open: Array  # whether the stretch has reached that leg
    log: dict[str, Array]  # the state before each step
    filled: Array
    step: Array
    running: Array


def held_plan(protocol: Episode, memory: Any) -> dict[str, Array]:
    """The plan that a controller's memory holds, for the log, or nothing if none can be found.

    That is the memory itself, or its field `plan` or `mean`. It must be shaped like a sampled sequence, unless the
    controller samples nothing.
    """
    if "delay" in protocol.settings:  # the plan begins at a predicted state, which no path holds
        return {}
    plan, shape = getattr(memory, "plan", getattr(memory, "mean", None)), protocol.controller.noise_shape[-3:-1]
    if isinstance(memory, Array):
        plan = memory
    elif isinstance(plan, Array) and plan.ndim == 2 and protocol.controller.noise_shape == (1, 1):
        shape = plan.shape
    if not isinstance(plan, Array) or len(shape) < 2 or plan.shape != (shape[0], protocol.system.control_size):
        return {}
    return {"plan": plan} | ({"origin": memory.nominal_state} if hasattr(memory, "nominal_state") else {})


def entry(protocol: Protocol, state: Any, leg: Array) -> dict[str, Array]:
    """One row of the log: a state, with the control and the measurements of the step that led to it."""
    found = {"leg": leg, "state": state.plant.x, "control": state.plant.commands[0]}
    if isinstance(protocol, Episode):
        found |= {"totals": state.totals, **held_plan(protocol, state.memory)}
    return found


def brief_entry(protocol: Episode, state: Any) -> Array:
    """What a study's own program logs: the state, the control that led to it, and the effective samples so far."""
    samples = state.totals[list(protocol.tally.reductions).index("effective_samples")]
    return jnp.concatenate([state.plant.x, state.last_control, samples[None]])


class Recording:
    """A protocol that runs `inner` for at most `length` steps from the bookmark, and logs them.

    Its leg j is the j-th inner leg from there. With `forgets`, an episode's totals hold the latest step alone. Nothing
    else depends on the totals, so the path is the same.
    """

    def __init__(self, inner: Protocol, bookmark: Bookmark, length: int, forgets: Array) -> None:
        self._inner, self._bookmark, self._length, self._forgets = inner, bookmark, length, forgets
        self._resumes = (bookmark.leg != NOT_BEGUN) & bookmark.state.running
        self._first_leg = jnp.where(self._resumes, bookmark.leg, bookmark.leg + 1)
        self.legs = min(inner.legs, length)

    def start(self) -> State:
        leg, zero, no = self._bookmark.leg, jnp.int32(0), jnp.array(False)
        inner = choose(leg == NOT_BEGUN, self._inner.start(), self._bookmark.state)
        return State(inner, leg, no, blank(entry(self._inner, inner, leg), self._length), zero, zero, no)

    def begin(self, state: State, leg: Array) -> State:
        wanted, goes_on = self._first_leg + leg, self._resumes & (leg == 0)
        is_open = (wanted < self._inner.legs) & (state.filled < self._length)
        inner = choose(is_open & ~goes_on, self._inner.begin(state.inner, wanted), state.inner)
        reached = jnp.where(is_open, wanted, state.leg)
        return State(inner, reached, is_open, state.log, state.filled, jnp.int32(0), is_open & inner.running)

    def draw(self, leg: Array, step: Array) -> Any:
        taken = jnp.where(self._resumes & (leg == 0), self._bookmark.state.step, 0)
        return self._inner.draw(self._first_leg + leg, taken + step)

    def step(self, state: State, noise: Any) -> State:
        inner, filled = state.inner, state.filled + 1
        log = put(state.log, entry(self._inner, inner, state.leg), state.filled)
        if isinstance(self._inner, Episode):
            inner = inner._replace(totals=jnp.where(self._forgets, self._inner.tally.empty(), inner.totals))
        inner = self._inner.step(inner, noise)
        running = inner.running & (filled < self._length)
        return state._replace(inner=inner, log=log, filled=filled, step=state.step + 1, running=running)

    def record(self, state: State) -> dict[str, Any]:
        last = entry(self._inner, state.inner, state.leg)
        return {"ended": state.is_open & ~state.inner.running, "last": last, "results": self._inner.record(state.inner)}

    def summary(self, state: State) -> dict[str, Any]:
        return {
            "finished": (state.leg == self._inner.legs - 1) & ~state.inner.running,
            "bookmark": Bookmark(state.inner, state.leg),
            "log": state.log,
            "filled": state.filled,
            "results": self._inner.summary(state.inner),
        }


def unopened(protocol: Protocol) -> Bookmark:
    """The bookmark of a trial that has not begun."""
    return Bookmark(blank(jax.eval_shape(protocol.start)), jnp.int32(NOT_BEGUN))
