"""A controller and an estimator for your own loop, one step at a time."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mppilab.control.controllers.base import Controller
from mppilab.control.controllers.mppi import mppi
from mppilab.control.estimators.base import Estimator, estimated_field
from mppilab.control.estimators.diffusion import diffusion
from mppilab.control.policy import COVARIANCES, Policy
from mppilab.control.stream import Purpose, normals, seed_words, stream_key
from mppilab.control.system import System


class Agent:
    """Call `act` with each state as it is measured, and apply the control it returns.

    The controller defaults to `mppi(system)` and the estimator to the paper's. `covariance`, `fixed_std`
    and `exploration` are the spec's keys of the same names.
    """

    def __init__(
        self,
        system: System,
        controller: Controller | None = None,
        estimator: Estimator | None = None,
        *,
        covariance: str = "adaptive",
        fixed_std: float = 0.25,
        exploration: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        if covariance not in COVARIANCES:
            raise ValueError(f"covariance is {covariance!r}; use one of {', '.join(COVARIANCES)}")
        self._policy = Policy(
            system,
            controller or mppi(system),
            estimator or diffusion(system.cells, system.disturbance_size),
            COVARIANCES.index(covariance),
            fixed_std,
            exploration or {},
        )
        self._seed, self._k = seed_words(seed), 0
        self._estimate = self._policy.estimator.init()
        self._decide, self._learn = jax.jit(self._decision), jax.jit(self._policy.learn)
        self.reset()

    def reset(self) -> None:
        """Starts a new episode: forgets the plan and the last state, and keeps the estimate."""
        self._memory = self._policy.controller.init()
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def act(self, state: ArrayLike, applied: ArrayLike | None = None) -> np.ndarray:
        """Learns from the step that led to `state`, then returns the next control.

        Give `applied` if the control that really acted was not the one last returned.
        """
        x, size = np.array(state, np.float32), self._policy.system.state_size
        if x.shape != (size,) or not np.isfinite(x).all():
            raise ValueError(f"the state must be {size} finite numbers, and is {x}")
        estimate = self._estimate
        if self._last is not None:
            before, commanded = self._last
            u = commanded if applied is None else np.asarray(applied, np.float32).reshape(commanded.shape)
            estimate = self._learn(estimate, self._k - 1, before, u, x)
        control, memory = self._decide(self._memory, estimate, x, self._k)
        control = np.array(control)
        if not np.isfinite(control).all():
            raise FloatingPointError(f"no rollout from {x} has a finite cost; check the dynamics and the cost")
        self._estimate, self._memory, self._last, self._k = estimate, memory, (x, control.copy()), self._k + 1
        return control

    @property
    def estimate(self) -> np.ndarray:
        """The estimated disturbance covariance of every cell, (*grid, d, d)."""
        cells = self._policy.system.cells
        field = np.moveaxis(np.asarray(estimated_field(self._policy.estimator, self._estimate, cells.size)), -1, 0)
        return field.reshape(*cells.shape, *field.shape[1:])

    def _decision(self, memory: Any, estimate: Any, x: Array, k: Array) -> tuple[Array, Any]:
        policy = self._policy
        shape = policy.controller.noise_shape
        noise = normals(stream_key(self._seed, 0, Purpose.SAMPLING), k, math.prod(shape[:-1]), shape[-1])
        true = policy.truth.at(policy.system.cells.position(x), k)
        covariance = policy.sampling_covariance(policy.believed_covariance(estimate, x, true), x)
        decision = policy.act(memory, x, covariance, jnp.reshape(noise, shape))
        return decision.control, decision.memory
