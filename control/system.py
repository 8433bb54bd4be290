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
    """A number of your own that is recorded for each episode. List it in `System.metrics`.

    Attributes:
        value: `value(x, u)` returns a scalar, for each state reached, (n,), and the control that led there, (m,).
        reduce: How the steps' values become one: "mean", "sum", "min", "max" or "last".
        units: The units that tables and figures show, such as "m/s".
    """

    value: Callable[..., Array]
    reduce: Literal["mean", "sum", "min", "max", "last"] = "mean"
    units: str = "1"


@dataclass(frozen=True, kw_only=True)
class System:
    """A robot and its task: x' = dynamics(x, u) + G w, for a random disturbance w.

    Write its functions with `jax.numpy`, for one state x, (n,), and one control u, (m,). The disturbance is (d,). A
    function that also has a parameter `t`, without a default, gets the seconds since the episode began at that state.
    All fields are keywords. Those from `start` to `collisions` are defaults for the spec's `environment` keys of the
    same names.

    Attributes:
        dynamics: `dynamics(x, u)` returns the state one control step later, (n,).
        cost: `cost(x, u)` returns the scalar cost of a state reached, and of the control that led there.
        dt: The seconds in one control step.
        final_cost: `final_cost(x)` returns a further cost of a rollout's last state.
        disturbance: G, (n, d). The default is ∂dynamics/∂u, so that w acts like a control.
        to_control: T, (m, d), which maps a disturbance to the controls. `control_covariance` gives the default.
        cell_coordinates: The indices of the one to three state coordinates that the estimator's cells cover.
        at_goal: `at_goal(x)` is true where the episode ends at the goal. Without it, none does.
        clearance: `clearance(x)` returns the distance to the nearest obstacle, negative inside one.
        collides: `collides(x)` is true where the episode ends in a collision. The default is a negative clearance.
        target: The target state x*, (n,). The default is zero.
        distance: `distance(x)` returns the distance to the target, whose mean is `tracking_error`. The default is |x −
            x*|.
        steer: `steer(x, offset, speed)` returns the control, (m,), that heads for a waypoint at that offset, on a
            calibration's patrol. The default uses the linearised model.
        metrics: Your own numbers for each episode, by name: a `Metric`, or a function of x and u whose mean is taken.
        start: The first state, (n,), or {"low": ..., "high": ...} for one drawn uniformly between those two.
        control_limits: For each control, a bound b that means ±b, or a pair [low, high].
        start_spread: The half-width of a uniform spread around a single `start`: one number, or (n,).
        arena: [low, high] for each cell coordinate. The default is ±5.
        grid: The number of cells along each cell coordinate: one number, or one for each.
        noise: The true covariance of w over the arena, as under the spec's `environment.noise`, such as {"std": 0.1}.
        max_steps: The steps after which an episode ends as a timeout.
        nominal_control: The control at rest, as one number or (m,). It is the first plan, the plan's padding, the
            centre of the control cost and LQR's trim.
        collisions: "at_steps" tests only the state after each step. "swept" also tests the straight move to it.
        angles: The indices of the state coordinates whose differences wrap at 2π.
        state_names: A label for each state coordinate, such as "x [m]".
        control_names: A label for each control.
        draw: `draw(axes, x)` draws the scene at a state on matplotlib axes, for figures and replays.
        quaternions: The index at which each unit quaternion (w, x, y, z) of the state begins.
        setpoints: The indices of the controls that command a position. A plan holds them, and nothing pulls them
            towards the nominal control.

    Example:
        >>> import jax.numpy as jnp
        >>> from mppilab.control import System
        >>> cart = System(
        ...     dynamics=lambda x, u: x + 0.5 * jnp.array([x[1], u[0]]),
        ...     cost=lambda x, u: x[0] ** 2 + 0.1 * x[1] ** 2,
        ...     dt=0.5,
        ...     start=[2.0, 0.0],
        ...     control_limits=[1.0],
        ... )
        >>> cart.step(jnp.array([2.0, 0.0]), jnp.array([-1.0])).tolist()
        [2.0, -0.5]
    """

    dynamics: Callable[..., Array]
    cost: Callable[..., Array]
    dt: float = 1.0
    final_cost: Callable[..., Array] | None = None

    disturbance: Any = None
    to_control: Any = None
    cell_coordinates: Sequence[int] = (0,)

    at_goal: Callable[..., Array] | None = None
    clearance: Callable[..., Array] | None = None
    collides: Callable[..., Array] | None = None
    target: Any = None
    distance: Callable[..., Array] | None = None
    steer: Callable[..., Array] | None = None
    metrics: Mapping[str, Metric | Callable[..., Array]] = field(default_factory=dict)

    # From here to `collisions`: defaults for the spec's keys of the same names.
    start: Any
    control_limits: Any
    start_spread: Any = 0.0
    arena: Any = None
    grid: Any = 10
    noise: Mapping[str, Any] = field(default_factory=lambda: {"std": 0.1})
    max_steps: int = 500
    nominal_control: Any = 0.0
    collisions: Literal["at_steps", "swept"] = "at_steps"

    angles: Sequence[int] = ()
    state_names: Sequence[str] | None = None
    control_names: Sequence[str] | None = None
    draw: Callable[..., Any] | None = None
    quaternions: Sequence[int] = ()
    setpoints: Sequence[int] = ()

    @property
    def engine(self) -> Engine | None:
        """The physics engine behind `dynamics`, or None for a system that is not a MuJoCo model."""
        return self.dynamics if isinstance(self.dynamics, Engine) else None

    @property
    def disturbs_controls(self) -> bool:
        """Whether the plant is x' = dynamics(x, u + w), as for a MuJoCo model without a `disturbance`.

        That form needs no derivative, and pushes nothing through a contact.
        """
        return self.engine is not None and self.disturbance is None

    @property
    def state_size(self) -> int:
        """n, the number of state coordinates."""
        return len(self.start["low"] if isinstance(self.start, Mapping) else self.start)

    @property
    def start_range(self) -> tuple[Array, Array]:
        """The middle of the start states, (n,), and their half-width."""
        if not isinstance(self.start, Mapping):
            return jnp.asarray(self.start, jnp.float32), jnp.asarray(self.start_spread, jnp.float32)
        low, high = (jnp.asarray(self.start[end], jnp.float32) for end in ("low", "high"))
        return (low + high) / 2, (high - low) / 2

    @property
    def control_size(self) -> int:
        """m, the number of controls."""
        return len(self.control_limits)

    @property
    def disturbance_size(self) -> int:
        """d, the number of components of the disturbance."""
        return self.control_size if self.disturbance is None else len(self.disturbance[0])

    @property
    def limits(self) -> Array:
        """The lowest and highest value of each control, (m, 2)."""
        pairs = [limit if jnp.ndim(jnp.asarray(limit)) else (-limit, limit) for limit in self.control_limits]
        return jnp.asarray(pairs, jnp.float32)

    @property
    def nominal(self) -> Array:
        """The nominal control, (m,). A control whose two limits are equal has that value."""
        return jnp.where(self.is_free, jnp.asarray(self.nominal_control, jnp.float32), self.limits[:, 0])

    @property
    def is_free(self) -> Array:
        """Whether each control can vary, (m,). One whose two limits are equal is locked."""
        return self.limits[:, 0] < self.limits[:, 1]

    def at_setpoints(self, values: Array, others: Array) -> Array:
        """Chooses between two arrays of controls, by whether each control is a setpoint.

        Args:
            values: The values for the controls that are setpoints, (m, ...).
            others: The values for the other controls, (m, ...).

        Returns:
            The chosen values, (m, ...).
        """
        if not len(self.setpoints):
            return others
        is_setpoint = np.isin(np.arange(self.control_size), self.setpoints)
        return jnp.where(is_setpoint.reshape(-1, *[1] * (jnp.ndim(values) - 1)), values, others)

    def first_control(self, x: Array) -> Array:
        """Finds the control with which an episode begins.

        Args:
            x: The state, (n,).

        Returns:
            The nominal control, (m,), except that a MuJoCo model's servos hold the pose x. A servo whose nominal
            control is not the model's own begins at the nominal one.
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
        """`state_names`, or x[0], x[1] and so on if there are none."""
        return list(self.state_names or (f"x[{i}]" for i in range(self.state_size)))

    @property
    def control_labels(self) -> list[str]:
        """`control_names`, or u[0], u[1] and so on if there are none."""
        return list(self.control_names or (f"u[{i}]" for i in range(self.control_size)))

    @property
    def cells(self) -> Grid:
        """The estimator's grid, from `cell_coordinates`, `arena` and `grid`."""
        axes, robot = len(self.cell_coordinates), self.engine and self.engine.robot
        return Grid(
            tuple(self.cell_coordinates),
            [(-5.0, 5.0)] * axes if self.arena is None else self.arena,
            (self.grid,) * axes if np.ndim(self.grid) == 0 else tuple(self.grid),
            robot.frame if robot and robot.coordinates == list(self.cell_coordinates) else None,
        )

    def fitting_its_arena(self) -> "System":
        """Makes a MuJoCo system's cell coordinates agree with the number of axes in its `arena` or `grid`.

        Returns:
            The system with cells over the model's first joint or free body, if the arena or the grid has that many axes
            and not as many as the robot moves along. Otherwise, the system unchanged.
        """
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
        """Measures the length of a move.

        Args:
            before: The state before it, (n,).
            x: The state after it, (n,).

        Returns:
            The distance over the cell coordinates, or for a MuJoCo model the distance that its robot moves in the
            world.
        """
        if not (self.engine and (robot := self.engine.robot)):
            move = self.difference(x, before)
            return jnp.sqrt(total(move[i] ** 2 for i in self.cell_coordinates))
        engine = self.engine
        places = jax.vmap(lambda each: engine.read(each, engine.resting, (robot.position,)))(jnp.stack([before, x]))
        return jnp.sqrt(total(apply(jnp.asarray(robot.directions), places[1] - places[0]) ** 2))

    @property
    def named_metrics(self) -> dict[str, Metric]:
        """`metrics`, with each one as a `Metric`."""
        return {name: Metric(*each) if isinstance(each, tuple) else Metric(each) for name, each in self.metrics.items()}

    def difference(self, x: Array, origin: Array) -> Array:
        """Subtracts one state from another.

        Args:
            x: The state, (n,).
            origin: The state to subtract, (n,).

        Returns:
            x − origin, (n,). An angle goes the short way round, and a quaternion gives (0, rotation vector).
        """
        change = at_quaternions(self.quaternions, x - origin, turn_between, x, origin)
        if not len(self.angles):
            return change
        is_angle = np.isin(np.arange(len(change)), self.angles)
        return jnp.where(is_angle, change - math.tau * jnp.round(change / math.tau), change)

    def moved(self, x: Array, change: Array) -> Array:
        """Adds a change to a state, which undoes `difference`.

        Args:
            x: The state, (n,).
            change: A change in the form that `difference` gives, (n,).

        Returns:
            x + change, (n,), with each quaternion turned by its rotation vector.
        """
        return at_quaternions(self.quaternions, x + change, turned, x, change)

    def step(self, x: Array, u: Array, t: Time = None) -> Array:
        """Takes one step of the model, without disturbance.

        Args:
            x: The state, (n,).
            u: The control, (m,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The next state, (n,).
        """
        return jnp.asarray(called(self.dynamics, x, u, t=t), jnp.float32)

    def stage_cost(self, x: Array, u: Array, t: Time = None) -> Array:
        """Evaluates `cost`.

        Args:
            x: The state reached, (n,).
            u: The control that led there, (m,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The cost, as a float32 scalar.
        """
        return jnp.asarray(called(self.cost, x, u, t=t), jnp.float32)

    def clearance_at(self, x: Array, t: Time = None) -> Array:
        """Evaluates `clearance`.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The distance to the nearest obstacle, or ∞ for a system without a `clearance`.
        """
        return jnp.asarray(called(self.clearance, x, t=t) if self.clearance else jnp.inf, jnp.float32)

    def has_collided(self, x: Array, t: Time = None) -> Array:
        """Tests a state for a collision.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The value of `collides`, or without one, whether the clearance is negative.
        """
        return jnp.asarray(called(self.collides, x, t=t), bool) if self.collides else self.clearance_at(x, t) < 0

    def has_arrived(self, x: Array, t: Time = None) -> Array:
        """Tests whether a state is at the goal.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The value of `at_goal`, or false for a system without one.
        """
        return jnp.asarray(called(self.at_goal, x, t=t) if self.at_goal else False, bool)

    def target_state(self) -> Array:
        """Returns `target` as an array, (n,), or zeros if there is none."""
        return jnp.zeros(self.state_size) if self.target is None else jnp.asarray(self.target, jnp.float32)

    def distance_to_target(self, x: Array, t: Time = None) -> Array:
        """Measures how far a state is from the target.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The value of `distance`, or without one, the length of `difference` from the target state.
        """
        if self.distance:
            return called(self.distance, x, t=t)
        return jnp.linalg.norm(self.difference(x, self.target_state()))

    def slopes(self, x: Array, u: Array, t: Time = None) -> tuple[Array, Array]:
        """Linearises the dynamics. A MuJoCo model, or a state with quaternions, takes finite differences.

        Args:
            x: The state, (n,).
            u: The control, (m,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            A = ∂dynamics/∂x, (n, n), and B = ∂dynamics/∂u, (n, m), for changes of state as `difference` gives them.
        """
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
        """Finds how the controls move the state, at the middle of their limits.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            B = ∂dynamics/∂u, (n, m).
        """
        if self.engine or len(self.quaternions):
            return self._near_control(x, self.limits.mean(axis=1), t)[1]
        return computed_once(jax.jacfwd(lambda u: self.step(x, u, t))(self.limits.mean(axis=1)))

    def disturbance_gain(self, x: Array, t: Time = None) -> Array:
        """Finds how the disturbance moves the state.

        Args:
            x: The state, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            G, (n, d): `disturbance` if it is given, and else `control_gain`.
        """
        return self.control_gain(x, t) if self.disturbance is None else jnp.asarray(self.disturbance, jnp.float32)

    def residual(self, x: Array, u: Array, reached: Array, t: Time = None) -> Array:
        """Recovers a step's disturbance from its outcome. This is all that an estimator sees of it.

        Args:
            x: The state before the step, (n,).
            u: The control, (m,).
            reached: The state x' after the step, (n,).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            ŵ = G⁺ (x' − dynamics(x, u)), (d,).
        """
        if self.disturbs_controls:
            expected, gain = self._near_control(x, u, t)
            return explaining_change(gain, self.difference(reached, expected))
        return least_squares(self.disturbance_gain(x, t), self.difference(reached, self.step(x, u, t))[:, None])[:, 0]

    def control_covariance(self, x: Array, covariance: Array, t: Time = None) -> Array:
        """Maps a covariance of the disturbance to one of the controls: T Σ Tᵀ.

        T is `to_control` if that is given. Otherwise it is the identity when d = m, as in the paper, and else B⁺G: the
        controls that come nearest to moving the state as the disturbance does.

        Args:
            x: The state, (n,).
            covariance: Σ, (d, d).
            t: The seconds since the episode began. The default is the time of the controller's step.

        Returns:
            The covariance of the controls, (m, m).
        """
        if self.to_control is not None:
            mapping = jnp.asarray(self.to_control, jnp.float32)
        elif self.disturbance_size == self.control_size:
            return covariance
        else:
            mapping = least_squares(self.control_gain(x, t), self.disturbance_gain(x, t))
        return product(product(mapping, covariance), mapping.T)
