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
    """What a controller's `step` returns.

    It unpacks as a tuple of its first four fields. `metrics` is no part of the tuple.

    Attributes:
        control: The control to apply, (m,). It is clipped to the system's limits. One that is not finite ends the trial
            as diverged.
        memory: Whatever the next step needs, such as the shifted plan: a tree of arrays, shaped like that of `init`.
        effective_samples: The effective number of rollouts behind the control, or NaN if that has no meaning.
        nonfinite_rollouts: How many of this step's rollouts had a cost that was not finite.
        metrics: The controller's own scalars, by name. Each is stored as its mean over the episode's steps.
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
    """A controller, as two pure JAX functions and the shape of the noise that it needs.

    Attributes:
        init: `init()` returns the memory with which an episode begins: any tree of arrays.
        step: `step(memory, x, covariance, noise)` returns a `Decision`. `x` is the state, (n,). `covariance` is the
            sampling covariance, (m, m), in the controls' units squared. `noise` holds fresh standard normals.
        noise_shape: The shape of `noise`. Its last axis counts the rollouts, as in (horizon, m, rollouts).

    Example:
        >>> import jax.numpy as jnp
        >>> from mppilab.control import Controller, Decision
        >>> def proportional(system, gain=2.0):
        ...     def step(memory, x, covariance, noise):
        ...         return Decision(-gain * x[:1], memory)
        ...
        ...     return Controller(init=lambda: (), step=step)
        >>> proportional(None).step((), jnp.array([0.5, 0.0]), None, None).control.tolist()
        [-1.0]
    """

    init: Callable[[], Any]
    step: Callable[[Any, Array, Array, Array], Decision]
    noise_shape: tuple[int, ...] = (1, 1)


def clip_controls(system: System, controls: Array) -> Array:
    """Clips (horizon, m, rollouts) to the system's limits."""
    limits = system.limits
    low, high = limits[:, 0, None], limits[:, 1, None]
    return jnp.where(controls < low, low, jnp.where(controls > high, high, controls))


def sample_controls(system: System, plan: Array, covariance: Array, noise: Array) -> Array:
    """Samples control sequences around a plan: v = clip(U + A ζ), with A Aᵀ = Σ.

    Args:
        system: The system, whose control limits clip the samples.
        plan: The planned controls U, (horizon, m).
        covariance: The sampling covariance Σ, (m, m), in the controls' units squared.
        noise: Standard normals ζ, (horizon, m, rollouts).

    Returns:
        The sampled controls, (horizon, m, rollouts).
    """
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
    """The sequence with the lowest cost, (horizon, m), and the first of any ties. It is NaN if no cost is finite."""
    order = jnp.arange(len(costs))
    best = jnp.min(jnp.where(costs == jnp.min(costs), order, len(costs)))
    return weighted_plan(jnp.where((order == best) & jnp.isfinite(costs), 1.0, 0.0), controls)
