"""A plan held as a few knots, with a spline between them (Howell et al. 2022)."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.clock import now
from mppilab.control.controllers.base import clip_controls
from mppilab.control.linalg import product
from mppilab.control.system import System
from mppilab.control.tuned.lanes import computed_once

Interpolation = Literal["hold", "linear", "cubic"]


def along_horizon(matrix: Array | np.ndarray, values: Array) -> Array:
    """Multiplies `values` by the matrix along their first axis."""
    rows = computed_once(jnp.asarray(values)).reshape(len(values), -1)
    return product(jnp.asarray(matrix, jnp.float32), rows).reshape(len(matrix), *values.shape[1:])


def _matrices(horizon: int, knots: int, interpolation: str) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices for the knots θ: W, which gives the controls u = W θ, and one that shifts θ a step later.

    Controls are measured from the nominal one.
    """
    steps, each, is_held = np.arange(horizon), np.eye(knots), interpolation == "hold" or knots == 1
    spacing = horizon / knots if is_held else (horizon - 1) / (knots - 1)
    # A knot moves towards the next, and the last towards the nominal control. For a line that is reading it one
    # step later. Read so, a held value would never move, and this is its stretch's new mean instead.
    later = (1 - 1 / spacing) * each + np.eye(knots, k=1) / spacing
    if is_held:
        return each[steps * knots // horizon], later
    times = spacing * np.arange(knots)
    if interpolation == "linear":
        left = np.minimum(np.searchsorted(times, steps, "right") - 1, knots - 2)
        before, after, now = times[left, None], times[left + 1, None], steps[:, None]
        return (each[left] * (after - now) + each[left + 1] * (now - before)) * (1 / (after - before)), later
    from scipy.interpolate import make_interp_spline  # slow to import

    spline = make_interp_spline(times, each, k=3, bc_type="natural")
    later[:-1] = spline(times[:-1] + 1)
    return spline(steps), later


class Spline:
    """Turns a plan's knots into a control for each step, and shifts them in time.

    Plans are (knots, m), and samples (knots, m, rollouts). With `knots=None`, every step is a knot.
    """

    def __init__(self, system: System, horizon: int, knots: int | None, interpolation: Interpolation) -> None:
        if knots is not None and not 1 <= knots <= horizon:
            raise ValueError(f"knots is {knots}, and must be from 1 to the horizon, {horizon}")
        if interpolation not in ("hold", "linear", "cubic"):
            raise ValueError(f"interpolation is {interpolation!r}; use hold, linear or cubic")
        self._system, self.shape = system, (knots or horizon, system.control_size)
        self._matrices = None if knots is None else _matrices(horizon, knots, interpolation)

    def first_plan(self) -> Array:
        first = now().first_control
        return jnp.tile(self._system.nominal if first is None else first, (self.shape[0], 1))

    def at_steps(self, values: Array) -> Array:
        """A plan or samples at each step of the horizon, within the limits, which a cubic may overshoot."""
        if self._matrices is None:
            return values
        controls = along_horizon(self._matrices[0], jnp.atleast_3d(values))
        return clip_controls(self._system, controls).reshape(-1, *values.shape[1:])

    def shifted(self, values: Array, padding: Array | None = None) -> Array:
        """A plan or samples, moved one step later, with `padding` as the new last control.

        By default that is the nominal control. A setpoint is padded with the mean of its later half instead.
        """
        row = self._system.nominal if padding is None else padding
        last = jnp.broadcast_to(row.reshape(1, -1, *[1] * (values.ndim - 2)), (1, *values.shape[1:]))
        if padding is None and len(self._system.setpoints):
            # The very last value hardly changes the cost, so noise moves it freely. Held alone, it would wander off.
            end = jnp.mean(values[-max(len(values) // 2, 1) :], axis=0)
            last = self._system.at_setpoints(end, last[0])[None]
        if self._matrices is None:
            return jnp.concatenate([values[1:], last])
        return last + along_horizon(self._matrices[1], values - last)
