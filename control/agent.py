"""A controller and an estimator for your own loop, one step at a time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.bundled import DEFAULTS, bundled_builder
from mppilab.control.controllers.base import Controller
from mppilab.control.controllers.gradients.blind_spots import FLAT, JUMPS
from mppilab.control.controllers.mismatch.delay import predicted
from mppilab.control.estimators.base import Estimator, estimated_field
from mppilab.control.keys import FLAT_WARNING, JUMP_WARNING
from mppilab.control.policy import COVARIANCES, Policy
from mppilab.control.stream import normal_pairs, stream_key, unpaired
from mppilab.control.stream_core import Purpose, seed_words
from mppilab.control.system import System
from mppilab.control.tuned.compiling import as_one_kernel
from mppilab.control.tuned.trees import packed

_FLAT_STEPS = 10  # from the start, after which a cost without any slope is reported


class _Carry(NamedTuple):
    last: Array  # the state, the control and the time of the step before
    memory: Any
    estimate: Any
    k: Array
    sent: Array | None  # with a delay, (delay + 1, m): the latest commands, newest first
    blindness: Array  # the steps in which a cost jumped, and those in which it was flat


class Agent:
    """A controller and an estimator for your own control loop.

    Call `act` with each state as it is measured, and apply the control that it returns. The first call compiles.

    Args:
        system: The planner's model, with n states, m controls and d components of the disturbance.
        controller: A controller built for `system`. The default is `mppi(system)`.
        estimator: An estimator of the disturbance covariance. The default is the paper's, with its default settings.
        covariance: Where the controller's sampling covariance comes from: "adaptive" for the estimate, "fixed" for
            `fixed_std`, or "oracle" for the true field in `system.noise`.
        fixed_std: The sampling standard deviation under "fixed", in the controls' units: one number, or (m,).
        exploration: Widens the sampling covariance, with the keys of the spec's `controller.exploration`: `scale`,
            `floor_std`, `obstacle_std` and `obstacle_range`.
        seed: Seeds the sampling noise. Equal seeds and equal states give equal controls.
        delay: How many steps late a command acts. The controller plans from the state that it predicts for then.

    Raises:
        ValueError: If `covariance` is unknown, `fixed_std` has the wrong shape, or `delay` is no whole number from 0
            up.

    Example:
        >>> from mppilab.control import Agent, pendulum
        >>> system = pendulum()
        >>> agent = Agent(system, covariance="fixed", fixed_std=1.0)
        >>> control = agent.act([3.0, 0.0])
        >>> control.shape, bool(abs(control[0]) <= 2)
        ((1,), True)
    """

    def __init__(
        self,
        system: System,
        controller: Controller | None = None,
        estimator: Estimator | None = None,
        *,
        covariance: str = "adaptive",
        fixed_std: float | Sequence[float] = 0.25,
        exploration: Mapping[str, float] | None = None,
        seed: int = 0,
        delay: int = 0,
    ) -> None:
        if covariance not in COVARIANCES:
            raise ValueError(f"covariance is {covariance!r}; use one of {', '.join(COVARIANCES)}")
        if np.shape(fixed_std) not in ((), (system.control_size,)):
            raise ValueError(f"fixed_std must be one number, or one for each of the {system.control_size} controls")
        if not isinstance(delay, int | np.integer) or delay < 0:
            raise ValueError(f"delay is {delay!r}, and must be a whole number of steps from 0 up")
        self._policy = Policy(
            system,
            controller or bundled_builder("controller", DEFAULTS["controller"])(system),
            estimator or bundled_builder("estimator", DEFAULTS["estimator"])(system.cells, system.disturbance_size),
            COVARIANCES.index(covariance),
            fixed_std,
            exploration or {},
        )
        self._seed, self._sizes, self._dt = seed_words(seed), (system.state_size, system.control_size), float(system.dt)
        self._code: Any = None
        self._watches = False  # for a cost without a useful gradient
        self._steps, self._delay = 0, int(delay)
        sent = jnp.zeros((delay + 1, system.control_size)) if delay else None
        last = jnp.zeros(sum(self._sizes) + 1)
        carry = _Carry(
            last, self._policy.controller.init(), self._policy.estimator.init(), jnp.int32(0), sent, jnp.zeros(2)
        )
        # Each array that goes in or out of a compiled call costs microseconds.
        self._packed, self._unpack = packed(carry)

    def reset(self) -> None:
        """Starts a new episode: forgets the plan and the last state, and keeps the estimate."""
        self._packed = packed(self._unpack(self._packed)._replace(memory=self._policy.controller.init()))[0]
        self._steps = 0

    def act(self, state: ArrayLike, applied: ArrayLike | None = None, t: float | None = None) -> np.ndarray:
        """Learns from the step that led to `state`, then returns the next control.

        Args:
            state: The measured state, (n,).
            applied: The control that really acted in the last step, (m,). Give it if it was not the one that was due.
            t: The seconds since the episode began. The default is the system's `dt` for each earlier call.

        Returns:
            The control, (m,) float32, within the system's limits.

        Raises:
            ValueError: If `state` is not n finite numbers.
            FloatingPointError: If no rollout has a finite cost. The agent is then left as it was before the call.
        """
        x, (size, controls) = np.asarray(state, np.float32), self._sizes
        if x.shape != (size,) or not math.isfinite(sum(numbers := x.tolist())):
            raise ValueError(f"the state must be {size} finite numbers, and is {x}")
        numbers += [0.0] * controls if applied is None else np.reshape(applied, controls).tolist()
        numbers += [self._steps * self._dt if t is None else t, applied is not None, self._steps > 0]
        given = np.array(numbers, np.float32)
        if self._code is None:
            self._code = as_one_kernel(lambda *both: packed(self._step(*both))[0], self._packed, given)
        after = self._code(self._packed, given)
        control = np.asarray(after[0])[size : size + controls].copy()
        if not math.isfinite(sum(control.tolist())):
            raise FloatingPointError(f"no rollout from {x} has a finite cost; check the dynamics and the cost")
        self._packed, self._steps = after, self._steps + 1
        if self._watches:
            self._warn_if_blind()
        return control

    def _warn_if_blind(self) -> None:
        jumps, flat = np.asarray(self._packed[0])[-2:]  # the last floats of the carry
        if jumps or flat == self._steps == _FLAT_STEPS:
            self._watches = False
            warnings.warn(JUMP_WARNING if jumps else FLAT_WARNING, stacklevel=3)

    @property
    def estimate(self) -> np.ndarray:
        """The estimated disturbance covariance of every cell, (*grid, d, d)."""
        cells = self._policy.system.cells
        field = estimated_field(self._policy.estimator, self._unpack(self._packed).estimate, cells.size)
        return np.moveaxis(np.asarray(field), -1, 0).reshape(*cells.shape, *field.shape[:2])

    def _step(self, arrays: list[Array], given: Array) -> _Carry:
        carry = self._unpack(arrays)
        policy, k, size = self._policy, carry.k, self._policy.system.state_size
        x, (t, is_applied, goes_on) = given[:size], given[-3:]
        due = carry.last[size:-1] if carry.sent is None else carry.sent[-1]
        before, u, then = carry.last[:size], jnp.where(is_applied, given[size:-3], due), carry.last[-1]
        estimate = lax.cond(
            goes_on > 0, lambda: policy.learn(carry.estimate, k - 1, before, then, u, x), lambda: carry.estimate
        )
        *rows, rollouts = shape = policy.controller.noise_shape
        noise = normal_pairs(stream_key(self._seed, 0, Purpose.SAMPLING), k, math.prod(rows), rollouts)
        sent, ahead, later = carry.sent, x, t
        if sent is not None:
            sent = jnp.where(goes_on > 0, sent, policy.system.first_control(x))
            ahead, later = predicted(policy.system, x, t, sent, self._delay)
        true = policy.truth.at(policy.system.cells.position(x), k)
        covariance = policy.sampling_covariance(policy.believed_covariance(estimate, ahead, true), ahead, later)
        memory = carry.memory
        if len(policy.system.setpoints):
            memory = lax.cond(goes_on > 0, lambda: carry.memory, lambda: policy.begin(x))
        decision = policy.act(memory, ahead, later, covariance, unpaired(noise, math.prod(rows)).reshape(shape))
        sent = None if sent is None else jnp.concatenate([decision.control[None], sent[:-1]])
        self._watches = JUMPS in decision.metrics
        blindness = carry.blindness + jnp.array([decision.metrics.get(name, 0) for name in (JUMPS, FLAT)])
        return _Carry(
            jnp.concatenate([x, decision.control, t[None]]), decision.memory, estimate, k + 1, sent, blindness
        )
