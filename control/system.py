"""What a robot and its task look like to the rest of mppilab."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.grid import Grid
from mppilab.control.linalg import least_squares, product


class Metric(NamedTuple):
    """A number recorded for each episode: `value(x, u)` at every state reached, reduced over the steps."""

    value: Callable[[Array, Array], Array]
    reduce: Literal["mean", "sum", "min", "max", "last"] = "mean"
    units: str = "1"


@dataclass(frozen=True, kw_only=True)
class System:
    """x' = dynamics(x, u) + G w. Every function takes one state (n,) and one control (m,)."""

    dynamics: Callable[[Array, Array], Array]
    cost: Callable[[Array, Array], Array]  # of a state reached, and the control that led there
    dt: float = 1.0
    final_cost: Callable[[Array], Array] | None = None  # of a rollout's last state

    disturbance: Any = None  # G, (n, d); by default ∂dynamics/∂u, so that w acts like a control
    to_control: Any = None  # T, (m, d); see `control_covariance`
    cell_coordinates: Sequence[int] = (0,)  # the one to three state coordinates that the cells cover

    at_goal: Callable[[Array], Array] | None = None
    clearance: Callable[[Array], Array] | None = None  # distance to the nearest obstacle, negative inside
    collides: Callable[[Array], Array] | None = None  # by default, a negative clearance
    target: Any = None  # x*, (n,); zero by default
    distance: Callable[[Array], Array] | None = None  # by default |x − x*|
    steer: Callable[[Array, Array, Array], Array] | None = None  # (x, offset to a waypoint, speed) -> u
    metrics: Mapping[str, Metric | Callable[[Array, Array], Array]] = field(default_factory=dict)

    # Defaults for the spec's keys of the same names.
    start: Any
    control_limits: Any  # for each control a bound b, meaning ±b, or a pair [low, high]
    start_spread: Any = 0.0
    arena: Any = None  # [low, high] for each cell coordinate; ±5 by default
    grid: Any = 10
    noise: Mapping[str, Any] = field(default_factory=lambda: {"std": 0.1})
    max_steps: int = 500

    @property
    def state_size(self) -> int:
        return len(self.start)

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
    def cells(self) -> Grid:
        axes = len(self.cell_coordinates)
        return Grid(
            tuple(self.cell_coordinates),
            [(-5.0, 5.0)] * axes if self.arena is None else self.arena,
            (self.grid,) * axes if np.ndim(self.grid) == 0 else tuple(self.grid),
        )

    @property
    def named_metrics(self) -> dict[str, Metric]:
        return {name: Metric(*each) if isinstance(each, tuple) else Metric(each) for name, each in self.metrics.items()}

    def step(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self.dynamics(x, u), jnp.float32)

    def has_collided(self, x: Array) -> Array:
        if self.collides:
            return jnp.asarray(self.collides(x), bool)
        return self.clearance(x) < 0 if self.clearance else jnp.array(False)

    def has_arrived(self, x: Array) -> Array:
        return jnp.asarray(self.at_goal(x) if self.at_goal else False, bool)

    def target_state(self) -> Array:
        return jnp.zeros(self.state_size) if self.target is None else jnp.asarray(self.target, jnp.float32)

    def distance_to_target(self, x: Array) -> Array:
        return self.distance(x) if self.distance else jnp.linalg.norm(x - self.target_state())

    def control_gain(self, x: Array) -> Array:
        """B = ∂dynamics/∂u at the middle of the control limits, (n, m)."""
        return jax.jacfwd(self.step, 1)(x, self.limits.mean(axis=1))

    def disturbance_gain(self, x: Array) -> Array:
        """G, (n, d)."""
        return self.control_gain(x) if self.disturbance is None else jnp.asarray(self.disturbance, jnp.float32)

    def residual(self, x: Array, u: Array, reached: Array) -> Array:
        """ŵ = G⁺ (x' − f(x, u)): all that an estimator sees of the disturbance."""
        return least_squares(self.disturbance_gain(x), (reached - self.step(x, u))[:, None])[:, 0]

    def control_covariance(self, x: Array, covariance: Array) -> Array:
        """T Σ Tᵀ: a disturbance covariance (d, d) in the controls' terms (m, m).

        T is `to_control` if given. Otherwise it is the identity when d = m, as in the paper, and else
        B⁺G: the controls that come nearest to moving the state as the disturbance does.
        """
        if self.to_control is not None:
            mapping = jnp.asarray(self.to_control, jnp.float32)
        elif self.disturbance_size == self.control_size:
            return covariance
        else:
            mapping = least_squares(self.control_gain(x), self.disturbance_gain(x))
        return product(product(mapping, covariance), mapping.T)
