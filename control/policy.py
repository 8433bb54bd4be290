"""A controller joined to its source of covariance: the estimate, a fixed guess or the truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.clock import Moment, planning_at
from mppilab.control.controllers.base import Controller, Decision
from mppilab.control.controllers.mismatch.models import Models
from mppilab.control.estimators.base import Estimator, estimated_field
from mppilab.control.noise_field import NoiseField
from mppilab.control.system import System
from mppilab.control.tuned.lanes import computed_once

COVARIANCES = ("adaptive", "fixed", "oracle")
ADAPTIVE, FIXED, ORACLE = range(3)

# Added when Σ is mapped to the controls, where it may lose rank and Σ⁻¹ is needed.
_MAPPED_VARIANCE_FLOOR = 1e-6


def explore(covariance: Array, clearance: ArrayLike, exploration: Mapping[str, Any]) -> Array:
    """Σ_ε = scale² Σ + (floor_std² + obstacle_std² exp(−clearance / obstacle_range)) I."""
    nearness = jnp.exp(-jnp.maximum(clearance, 0) / exploration.get("obstacle_range", 1.0))
    added = exploration.get("floor_std", 0.0) ** 2 + exploration.get("obstacle_std", 0.0) ** 2 * nearness
    return exploration.get("scale", 1.0) ** 2 * covariance + added * jnp.eye(len(covariance))


@dataclass(frozen=True)
class Policy:
    """A controller, an estimator, and the source of the sampling covariance.

    `source` is a position in COVARIANCES. It is data, so that all three sources share one compiled program.
    """

    system: System
    controller: Controller
    estimator: Estimator
    source: ArrayLike
    fixed_std: Any  # one number, or one for each control
    exploration: Mapping[str, Any]
    rollout: str = "auto"
    models: Models | None = None

    @property
    def truth(self) -> NoiseField:
        return NoiseField(self.system.noise, self.system.cells, self.system.disturbance_size)

    def _fixed(self, size: int) -> Array:
        """The fixed covariance, (size, size).

        If `fixed_std` has another length, its mean variance is used throughout.
        """
        variances = jnp.asarray(self.fixed_std, jnp.float32) ** 2
        return (variances if variances.shape == (size,) else jnp.mean(variances)) * jnp.eye(size)

    def _believed(self, estimated: Array, true: Array) -> Array:
        fixed = self._fixed(len(true)).reshape(true.shape[:2] + (1,) * (true.ndim - 2))
        return jnp.where(self.source == ADAPTIVE, estimated, jnp.where(self.source == FIXED, fixed, true))

    def believed_covariance(self, estimate: Any, x: Array, true: Array) -> Array:
        """What the controller takes Σ_w(x) to be, (d, d)."""
        return self._believed(self.estimator.covariance(estimate, self.system.cells.cell(x)), true)

    def believed_field(self, estimate: Any, true: Array) -> Array:
        """As `believed_covariance`, for every cell: (d, d, cells)."""
        return self._believed(estimated_field(self.estimator, estimate, true.shape[-1]), true)

    def sampling_covariance(self, believed: Array, x: Array, t: ArrayLike) -> Array:
        """Σ_ε, (m, m): the believed covariance, mapped to the controls and widened by the exploration.

        A fixed controller's `fixed_std` is already in the controls' units, and is not mapped.
        """
        system = self.system
        covariance = system.control_covariance(x, believed, t)
        if covariance is not believed:
            mapped = covariance + _MAPPED_VARIANCE_FLOOR * jnp.eye(system.control_size)
            covariance = jnp.where(self.source == FIXED, self._fixed(system.control_size), mapped)
        # A held or locked control gets no variance, or the control cost would tie it to the others.
        sampled = system.is_free & ((self.source != FIXED) | (jnp.asarray(self.fixed_std) > 0))
        explored = explore(covariance, system.clearance_at(x, t), self.exploration)
        return jnp.where(sampled[:, None] & sampled, explored, 0)

    def begin(self, x: Array) -> Any:
        """The controller's memory before an episode from x."""
        with planning_at(Moment(first_control=self.system.first_control(x))):
            return self.controller.init()

    def act(self, memory: Any, x: Array, t: ArrayLike, covariance: Array, noise: Array) -> Decision:
        with planning_at(Moment(t, self.rollout, models=self.models)):
            decision = self.controller.step(memory, x, covariance, noise)
        if self.models and not self.models.was_used:
            raise ValueError(
                "controller.models scores samples on several models, and this controller scores none with "
                "rollout_costs. Remove the key for it, or choose a sampler"
            )
        limits = self.system.limits
        return decision._replace(control=computed_once(jnp.clip(decision.control, limits[:, 0], limits[:, 1])))

    def learn(self, estimate: Any, k: Array, x: Array, t: ArrayLike, u: Array, reached: Array) -> Any:
        """The estimate after the step from x to `reached`, which updates x's cell.

        Only the adaptive source spends time on it.
        """

        def update(estimate: Any) -> Any:
            return self.estimator.update(estimate, self.system.cells.cell(x), self.system.residual(x, u, reached, t), k)

        return lax.cond(self.source == ADAPTIVE, update, lambda unchanged: unchanged, estimate)
