"""The simulated world, which may differ from the planner's model of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from mppilab.control.controllers.coloured import correlated
from mppilab.control.engines.base import Inner
from mppilab.control.engines.view import sensing
from mppilab.control.linalg import apply, cholesky
from mppilab.control.protocols.mistake_watch import Watch
from mppilab.control.protocols.step_collisions import Passage, straight
from mppilab.control.stream import Words, normals, stream_key
from mppilab.control.stream_core import Purpose
from mppilab.control.system import System
from mppilab.control.tuned.lanes import computed_once
from mppilab.control.tuned.trees import choose


class PlantState(NamedTuple):
    x: Array
    seen: Array  # x with observation noise
    actuators: Array  # the control that acts, which may lag the command
    gust: Array  # the last disturbance, before scaling to Σ_w
    commands: Array  # (some, m): the latest ones, newest first
    steps: Array  # since the episode began
    watch: Watch
    inner: Inner | None = None  # what a physics engine keeps between steps


class PlantNoise(NamedTuple):
    """Standard normals for one step."""

    disturbance: Array  # (d,) rounded up to whole pairs
    observation: Array  # (n,)


def student_t(pairs: Array, dof: ArrayLike) -> Array:
    """Student's t with unit variance, from Box-Muller pairs: the same angle, a heavier radius (Bailey 1994)."""
    squared = jnp.repeat(pairs[0::2] ** 2 + pairs[1::2] ** 2, 2)
    stretch = jnp.where(squared > 0, jnp.expm1(squared / dof) / squared, 0)
    return pairs * jnp.sqrt((dof - 2) * stretch)


@dataclass(frozen=True)
class Plant:
    """x' = f(x, u) + G w. `settings` is a spec's `plant` section."""

    system: System
    settings: Mapping[str, Any]
    planned: System  # the controller's model of it
    finer: System | None = None  # the same system with a substep's dt
    tests_substeps: bool = True  # stores of formats 1 and 2 test only a control step's end

    def begin(self, seed: Array, trial: Array, episode: ArrayLike) -> PlantState:
        system = self.system
        key = stream_key(seed, trial, Purpose.START, episode)
        pairs = system.disturbance_size + system.disturbance_size % 2
        # The disturbance is drawn too, so that a correlated one starts in its steady state.
        spread, earlier, sensor = jax.vmap(lambda step: normals(key, step, max(system.state_size, pairs))[:, 0])(
            jnp.arange(3)
        )
        middle, half_width = system.start_range
        x = system.moved(middle, half_width * (2 * ndtr(spread[: len(middle)]) - 1))
        seen = self._observe(x, sensor[: len(middle)])
        first = self.planned.first_control(x)
        commands = jnp.tile(first, (self.settings["commands_kept"], 1))
        gust = self._gust(earlier[:pairs])
        inner = system.engine.begin() if system.engine else None
        return PlantState(x, seen, first, gust, commands, jnp.int32(0), Watch.begin(system), inner)

    @property
    def period(self) -> ArrayLike:
        """The seconds in one control step: the planner's dt, which the clock follows."""
        return self.planned.dt

    def time(self, state: PlantState) -> Array:
        return state.steps * jnp.float32(self.period)

    @staticmethod
    def keys(seed: Array, trial: Array, episode: ArrayLike) -> tuple[Words, Words]:
        return (
            stream_key(seed, trial, Purpose.DISTURBANCE, episode),
            stream_key(seed, trial, Purpose.OBSERVATION, episode),
        )

    def draw(self, keys: tuple[Words, Words], step: ArrayLike) -> PlantNoise:
        size = self.system.disturbance_size
        return PlantNoise(
            normals(keys[0], step, size + size % 2)[:, 0], normals(keys[1], step, self.system.state_size)[:, 0]
        )

    def step(self, state: PlantState, u: Array, covariance: Array, noise: PlantNoise) -> PlantState:
        return self._stepped(state, u, covariance, noise, by_substeps=False)[0]

    def tested_step(
        self, state: PlantState, u: Array, covariance: Array, noise: PlantNoise
    ) -> tuple[PlantState, Passage]:
        """The state after a whole step, and where on the way to it the plant collides."""
        system = self.system
        by_substeps = self.tests_substeps and (system.engine or self.finer) and (system.collides or system.clearance)
        after, passage = self._stepped(state, u, covariance, noise, bool(by_substeps))
        if passage is None:
            with sensing(after.inner):
                times = self.time(state), self.time(after), jnp.float32(self.period)
                return after, straight(system, state.x, after.x, *times)
        x, t = choose(passage.collided, (passage.x, passage.t), (after.x, self.time(after)))
        return after, passage._replace(x=x, t=t)

    def _stepped(
        self, state: PlantState, u: Array, covariance: Array, noise: PlantNoise, by_substeps: bool
    ) -> tuple[PlantState, Passage | None]:
        lag = jnp.asarray(self.settings["actuator_lag"])
        kept = jnp.where(lag > 0, jnp.exp(-self.system.dt / lag), 0)
        commands = jnp.concatenate([u[None], state.commands[:-1]])
        arriving = lax.dynamic_index_in_dim(
            commands, self.settings["delay"], keepdims=False, allow_negative_indices=False
        )
        actuators = kept * state.actuators + (1 - kept) * arriving
        gust = correlated(state.gust, self._gust(noise.disturbance), self.settings["disturbance_correlation"])
        w = apply(cholesky(covariance), gust) + jnp.asarray(self.system.noise.get("mean", 0.0))
        x, inner, gain, passage = self._move(state, actuators, w, by_substeps)
        watch = state.watch.after(state.x, self.system.difference(x, state.x), gain)
        seen = self._observe(x, noise.observation)
        return PlantState(x, seen, actuators, gust, commands, state.steps + 1, watch, inner), passage

    def _move(
        self, state: PlantState, u: Array, w: Array, by_substeps: bool
    ) -> tuple[Array, Inner | None, Array | None, Passage | None]:
        """Moves the plant one step. Returns the next state, the engine's `Inner`, G and the substeps' `Passage`.

        Each of the last three is None where it does not apply.
        """
        system, gain, push = self.system, None, None
        if system.disturbs_controls:
            u = u + w
        else:
            gain = system.disturbance_gain(state.x, self.time(state))
            push = apply(gain, computed_once(w))
        reached, inner, passage = self._by_substeps(state, u, push) if by_substeps else (*self._whole(state, u), None)
        return reached if push is None else computed_once(system.moved(reached, push)), inner, gain, passage

    def _whole(self, state: PlantState, u: Array) -> tuple[Array, Inner | None]:
        x, t = state.x, self.time(state)
        if self.system.engine and state.inner:
            return self.system.engine.advance(x, state.inner, u, t)
        if (finer := self.finer) is None:
            return self.system.step(x, u, t), None
        count = self.settings["substeps"]
        return lax.fori_loop(0, count, lambda i, x: finer.step(x, u, t + i * self.period / count), x), None

    def _by_substeps(self, state: PlantState, u: Array, push: Array | None) -> tuple[Array, Inner | None, Passage]:
        """As `_whole`, with a test for collision after each substep.

        The tests see the disturbance's `push` grow evenly over the step.
        """
        system, engine, start = self.system, self.system.engine, self.time(state)
        count = engine.steps_per_control if engine else self.settings["substeps"]
        dt, parts = jnp.float32(self.period / count), engine.substeps if engine else 1

        def substep(i: Array, carry: tuple[Array, Any, Passage]) -> tuple[Array, Any, Passage]:
            (x, inner, passage), t = carry, start + i * dt
            x, inner = engine.substep(x, inner, u, t) if engine else ((self.finer or system).step(x, u, t), None)
            pushed = x if push is None else system.moved(x, (i + 1) / count * push)
            with sensing(inner):
                return x, inner, passage.then(straight(system, passage.x, pushed, t, t + dt, dt, parts))

        return lax.fori_loop(0, count, substep, (state.x, state.inner, Passage.begin(state.x, start)))

    def _gust(self, pairs: Array) -> Array:
        dof = self.settings["disturbance_dof"]
        return (pairs if dof is None else student_t(pairs, dof))[: self.system.disturbance_size]

    def _observe(self, x: Array, noise: Array) -> Array:
        return self.system.moved(x, jnp.asarray(self.settings["observation_std"]) * noise)
