"""What a robot and its task look like to the rest of mppilab."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.clock import called
from mppilab.control.engines.base import Engine, Reading
from mppilab.control.engines.differences import STATE_NUDGE, control_nudges, explaining_change, value_and_slope
from mppilab.control.engines.quaternions import at_quaternions, turn_between, turned
from mppilab.control.grid import Grid
from mppilab.control.linalg import apply, least_squares, product, total
from mppilab.control.tuned.lanes import computed_once

Time = ArrayLike | None  # None is the time of the controller's step


class Metric(NamedTuple):
    """A number recorded for each episode: `value(x, u)` at every state reached, reduced over the steps."""

    value: Callable[..., Array]
    reduce: Literal["mean", "sum", "min", "max", "last"] = "mean"
    units: str = "1"


@dataclass(frozen=True, kw_only=True)
class System:
    """x' = dynamics(x, u) + G w. Every function takes one state (n,) and one control (m,).

    One that also has a parameter `t`, without a default, gets the seconds since the episode began at that state.
    """

    dynamics: Callable[..., Array]
    cost: Callable[..., Array]  # of a state reached, and the control that led there
    dt: float = 1.0
    final_cost: Callable[..., Array] | None = None  # of a rollout's last state

    disturbance: Any = None  # G, (n, d); by default ∂dynamics/∂u, so that w acts like a control
    to_control: Any = None  # T, (m, d); see `control_covariance`
    cell_coordinates: Sequence[int] = (0,)  # the one to three state coordinates that the cells cover

    at_goal: Callable[..., Array] | None = None
    clearance: Callable[..., Array] | None = None  # distance to the nearest obstacle, negative inside
    collides: Callable[..., Array] | None = None  # by default, a negative clearance
    target: Any = None  # x*, (n,); zero by default
    distance: Callable[..., Array] | None = None  # by default |x − x*|
    steer: Callable[..., Array] | None = None  # (x, offset to a waypoint, speed) -> u
    metrics: Mapping[str, Metric | Callable[..., Array]] = field(default_factory=dict)

    # Defaults for the spec's keys of the same names.
    start: Any  # a state, or {"low": ..., "high": ...} for a random one
    control_limits: Any  # for each control a bound b, meaning ±b, or a pair [low, high]
    start_spread: Any = 0.0
    arena: Any = None  # [low, high] for each cell coordinate; ±5 by default
    grid: Any = 10
    noise: Mapping[str, Any] = field(default_factory=lambda: {"std": 0.1})
    max_steps: int = 500
    nominal_control: Any = 0.0  # the first plan, its padding, the control cost's centre and LQR's trim
    collisions: Literal["at_steps", "swept"] = "at_steps"

    angles: Sequence[int] = ()  # the state coordinates whose differences wrap at 2π
    state_names: Sequence[str] | None = None
    control_names: Sequence[str] | None = None
    draw: Callable[..., Any] | None = None  # (matplotlib axes, x): the scene
    quaternions: Sequence[int] = ()  # where each unit quaternion (w, x, y, z) of the state begins
    setpoints: Sequence[int] = ()  # the controls that are positions, which a plan holds and nothing draws to nominal

    @property
    def engine(self) -> Engine | None:
        """The physics engine that its dynamics are, if they are one."""
        return self.dynamics if isinstance(self.dynamics, Engine) else None

    @property
    def disturbs_controls(self) -> bool:
        """Whether the plant is x' = dynamics(x, u + w), which needs no slope and pushes nothing through a contact."""
        return self.engine is not None and self.disturbance is None

    @property
    def state_size(self) -> int:
        return len(self.start["low"] if isinstance(self.start, Mapping) else self.start)

    @property
    def start_range(self) -> tuple[Array, Array]:
        """The middle of the start, and its half-width."""
        if not isinstance(self.start, Mapping):
            return jnp.asarray(self.start, jnp.float32), jnp.asarray(self.start_spread, jnp.float32)
        low, high = (jnp.asarray(self.start[end], jnp.float32) for end in ("low", "high"))
        return (low + high) / 2, (high - low) / 2

    @property
    def control_size(self) -> int:
        return len(self.control_limits)

    @property
    def disturbance_size(self) -> int:
        return self.control_size if self.disturbance is None else len(self.disturbance[0])

    @property
    def limits(self) -> Array:
        """(m, 2): the lowest and highest value of each control."""
        pairs = [limit if jnp.ndim(jnp.asarray(limit)) else (-limit, limit) for limit in self.control_limits]
        return jnp.asarray(pairs, jnp.float32)

    @property
    def nominal(self) -> Array:
        """(m,): the nominal control. One that equal limits lock is at that value."""
        return jnp.where(self.is_free, jnp.asarray(self.nominal_control, jnp.float32), self.limits[:, 0])

    @property
    def is_free(self) -> Array:
        return self.limits[:, 0] < self.limits[:, 1]

    def at_setpoints(self, values: Array, others: Array) -> Array:
        """`values` for the controls that are setpoints, and `others` for the rest, along the first axis."""
        if not len(self.setpoints):
            return others
        is_setpoint = np.isin(np.arange(self.control_size), self.setpoints)
        return jnp.where(is_setpoint.reshape(-1, *[1] * (jnp.ndim(values) - 1)), values, others)

    def first_control(self, x: Array) -> Array:
        """The control with which an episode begins at x: the nominal one, but a model's servos hold that very pose.

        One whose nominal control is not the model's own begins at that.
        """
        if not (self.engine and self.engine.model.servos.controls and len(self.setpoints)):
            return self.nominal
        model, resting = self.engine.model, self.engine.resting
        lengths = self.engine.read(x, resting, (Reading("actuator_length", 0, len(model.initial.actuator_length)),))
        holding = resting + apply(jnp.asarray(model.servos.slopes), lengths - model.initial.actuator_length)
        is_own = self.nominal == jnp.clip(resting, *self.limits.T)
        return self.at_setpoints(jnp.where(is_own, jnp.clip(holding, *self.limits.T), self.nominal), self.nominal)

    @property
    def state_labels(self) -> list[str]:
        return list(self.state_names or (f"x[{i}]" for i in range(self.state_size)))

    @property
    def control_labels(self) -> list[str]:
        return list(self.control_names or (f"u[{i}]" for i in range(self.control_size)))

    @property
    def cells(self) -> Grid:
        axes, robot = len(self.cell_coordinates), self.engine and self.engine.robot
        return Grid(
            tuple(self.cell_coordinates),
            [(-5.0, 5.0)] * axes if self.arena is None else self.arena,
            (self.grid,) * axes if np.ndim(self.grid) == 0 else tuple(self.grid),
            robot.frame if robot and robot.coordinates == list(self.cell_coordinates) else None,
        )

    def fitting_its_arena(self) -> "System":
        """A model's cells cover its first joint or free body, where the arena or the grid has only room for that."""
        if not (self.engine and self.engine.robot):
            return self
        first = self.engine.model.first_coordinates
        sizes = {len(each) for each in (self.arena, self.grid) if isinstance(each, Sequence | np.ndarray | Array)}
        return (
            replace(self, cell_coordinates=first)
            if len(first) != len(self.cell_coordinates) and len(first) in sizes
            else self
        )

    def travelled(self, before: Array, x: Array) -> Array:
        """The length of a move: of a model's robot in the world, and else over the cell coordinates."""
        if not (self.engine and (robot := self.engine.robot)):
            move = self.difference(x, before)
            return jnp.sqrt(total(move[i] ** 2 for i in self.cell_coordinates))
        engine = self.engine
        places = jax.vmap(lambda each: engine.read(each, engine.resting, (robot.position,)))(jnp.stack([before, x]))
        return jnp.sqrt(total(apply(jnp.asarray(robot.directions), places[1] - places[0]) ** 2))

    @property
    def named_metrics(self) -> dict[str, Metric]:
        return {name: Metric(*each) if isinstance(each, tuple) else Metric(each) for name, each in self.metrics.items()}

    def difference(self, x: Array, origin: Array) -> Array:
        """x − origin: the short way round for an angle, and (0, rotation vector) for a quaternion."""
        change = at_quaternions(self.quaternions, x - origin, turn_between, x, origin)
        if not len(self.angles):
            return change
        is_angle = np.isin(np.arange(len(change)), self.angles)
        return jnp.where(is_angle, change - math.tau * jnp.round(change / math.tau), change)

    def moved(self, x: Array, change: Array) -> Array:
        """x + change, which undoes `difference`."""
        return at_quaternions(self.quaternions, x + change, turned, x, change)

    def step(self, x: Array, u: Array, t: Time = None) -> Array:
        return jnp.asarray(called(self.dynamics, x, u, t=t), jnp.float32)

    def stage_cost(self, x: Array, u: Array, t: Time = None) -> Array:
        return jnp.asarray(called(self.cost, x, u, t=t), jnp.float32)

    def clearance_at(self, x: Array, t: Time = None) -> Array:
        return jnp.asarray(called(self.clearance, x, t=t) if self.clearance else jnp.inf, jnp.float32)

    def has_collided(self, x: Array, t: Time = None) -> Array:
        return jnp.asarray(called(self.collides, x, t=t), bool) if self.collides else self.clearance_at(x, t) < 0

    def has_arrived(self, x: Array, t: Time = None) -> Array:
        return jnp.asarray(called(self.at_goal, x, t=t) if self.at_goal else False, bool)

    def target_state(self) -> Array:
        return jnp.zeros(self.state_size) if self.target is None else jnp.asarray(self.target, jnp.float32)

    def distance_to_target(self, x: Array, t: Time = None) -> Array:
        if self.distance:
            return called(self.distance, x, t=t)
        return jnp.linalg.norm(self.difference(x, self.target_state()))

    def slopes(self, x: Array, u: Array, t: Time = None) -> tuple[Array, Array]:
        """A = ∂dynamics/∂x and B = ∂dynamics/∂u, between changes as `difference` gives them."""
        if not self.engine and not len(self.quaternions):
            return jax.jacfwd(self.step, (0, 1))(x, u, t)

        def reached(change: Array) -> Array:
            return self.step(self.moved(x, change[: len(x)]), u + change[len(x) :], t)

        nudges = jnp.append(jnp.full(len(x), STATE_NUDGE), control_nudges(u, self.limits))
        both = value_and_slope(reached, nudges, self.difference)[1]
        return both[:, : len(x)], both[:, len(x) :]

    def _near_control(self, x: Array, u: Array, t: Time) -> tuple[Array, Array]:
        """The next state, and B there by finite differences."""
        return value_and_slope(lambda more: self.step(x, u + more, t), control_nudges(u, self.limits), self.difference)

    def control_gain(self, x: Array, t: Time = None) -> Array:
        """B = ∂dynamics/∂u at the middle of the control limits, (n, m)."""
        if self.engine or len(self.quaternions):
            return self._near_control(x, self.limits.mean(axis=1), t)[1]
        return computed_once(jax.jacfwd(lambda u: self.step(x, u, t))(self.limits.mean(axis=1)))

    def disturbance_gain(self, x: Array, t: Time = None) -> Array:
        """G, (n, d)."""
        return self.control_gain(x, t) if self.disturbance is None else jnp.asarray(self.disturbance, jnp.float32)

    def residual(self, x: Array, u: Array, reached: Array, t: Time = None) -> Array:
        """ŵ = G⁺ (x' − f(x, u)): all that an estimator sees of the disturbance."""
        if self.disturbs_controls:
            expected, gain = self._near_control(x, u, t)
            return explaining_change(gain, self.difference(reached, expected))
        return least_squares(self.disturbance_gain(x, t), self.difference(reached, self.step(x, u, t))[:, None])[:, 0]

    def control_covariance(self, x: Array, covariance: Array, t: Time = None) -> Array:
        """T Σ Tᵀ: a disturbance covariance (d, d) in the controls' terms (m, m).

        T is `to_control` if given. Otherwise it is the identity when d = m, as in the paper, and else
        B⁺G: the controls that come nearest to moving the state as the disturbance does.
        """
        if self.to_control is not None:
            mapping = jnp.asarray(self.to_control, jnp.float32)
        elif self.disturbance_size == self.control_size:
            return covariance
        else:
            mapping = least_squares(self.control_gain(x, t), self.disturbance_gain(x, t))
        return product(product(mapping, covariance), mapping.T)
