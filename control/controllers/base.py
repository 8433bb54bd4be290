"""The controller interface, and what the sampling controllers share."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.linalg import cholesky, total
from mppilab.control.system import System
from mppilab.control.tuned.gpu.one_pass import suits_one_pass, written_once
from mppilab.control.tuned.lanes import lane_sum


class _Decided(NamedTuple):
    control: Array  # (m,)
    memory: Any
    effective_samples: ArrayLike = float("nan")
    nonfinite_rollouts: ArrayLike = 0


class Decision(_Decided):
    """One step's result. A control that is not finite ends the trial as diverged.

    `metrics` are the controller's own numbers, each stored as its mean over the steps. They are no part of the tuple.
    """

    metrics: Mapping[str, ArrayLike] = MappingProxyType({})

    def __new__(
        cls,
        control: Array,
        memory: Any,
        effective_samples: ArrayLike = float("nan"),
        nonfinite_rollouts: ArrayLike = 0,
        metrics: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        decision = super().__new__(cls, control, memory, effective_samples, nonfinite_rollouts)
        if metrics is not None:
            decision.metrics = metrics
        return decision

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **vars(self), **changes})

    __replace__ = _replace


def _parts(decision: Decision) -> tuple[Any, None]:
    return (*decision, dict(decision.metrics)), None


jax.tree_util.register_pytree_node(Decision, _parts, lambda _, parts: Decision(*parts))


class Controller(NamedTuple):
    """Two pure functions. `noise` holds standard normals of `noise_shape`, whose last axis is rollouts."""

    init: Callable[[], Any]  # () -> memory
    step: Callable[[Any, Array, Array, Array], Decision]  # (memory, x, covariance (m, m), noise)
    noise_shape: tuple[int, ...] = (1, 1)


def clip_controls(system: System, controls: Array) -> Array:
    """Clips (horizon, m, rollouts) to the system's limits."""
    limits = system.limits
    low, high = limits[:, 0, None], limits[:, 1, None]
    return jnp.where(controls < low, low, jnp.where(controls > high, high, controls))


def sample_controls(system: System, plan: Array, covariance: Array, noise: Array) -> Array:
    """v = clip(U + A ζ) with A Aᵀ = Σ. The plan is (horizon, m); noise and result are (horizon, m, rollouts)."""
    factor = cholesky(covariance)
    if suits_one_pass(noise):
        spreads = [total(weight * noise[:, k] for k, weight in enumerate(row)) for row in factor]
        return written_once([jnp.clip(plan[:, i, None] + each, *system.limits[i]) for i, each in enumerate(spreads)])
    spread = total(factor[:, k, None] * noise[:, k, None, :] for k in range(len(factor)))
    return clip_controls(system, plan[:, :, None] + spread)


def finite_costs(costs: Array) -> tuple[Array, Array]:
    """The costs with every non-finite one set to +∞, and how many there were."""
    finite = jnp.isfinite(costs)
    return jnp.where(finite, costs, jnp.inf), lane_sum(jnp.where(finite, 0.0, 1.0))


def weighted_plan(weights: Array, controls: Array) -> Array:
    """Σ_j w_j v_j / Σ_j w_j, (horizon, m). Not finite if no rollout has weight."""
    return lane_sum(controls * weights) / lane_sum(weights)


def cheapest(costs: Array, controls: Array) -> Array:
    """The first of the cheapest sequences, (horizon, m). Not finite if no cost is."""
    order = jnp.arange(len(costs))
    best = jnp.min(jnp.where(costs == jnp.min(costs), order, len(costs)))
    return weighted_plan(jnp.where((order == best) & jnp.isfinite(costs), 1.0, 0.0), controls)
