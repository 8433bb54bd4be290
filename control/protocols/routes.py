"""Where a calibration run goes."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control.clock import called
from mppilab.control.engines.differences import control_nudges, value_and_slope
from mppilab.control.grid import Grid
from mppilab.control.linalg import apply, least_squares
from mppilab.control.system import System


def lawnmower_order(grid: Grid) -> np.ndarray:
    """Every cell once, along the first coordinate and back, row by row. Each is a neighbour of the last."""
    order = np.zeros(1, np.int32)
    for count, stride in zip(grid.shape, grid.strides, strict=True):
        order = np.concatenate([(order[::-1] if row % 2 else order) + row * stride for row in range(count)])
    return order


def default_waypoints(grid: Grid) -> Array:
    """(waypoints, coordinates): the two ends of each row of the lawnmower."""
    rows = lawnmower_order(grid).reshape(-1, grid.shape[0])
    return jnp.stack([jnp.asarray(values) for values in grid.centre(rows[:, [0, -1]].ravel())], axis=1)


def patrol_control(system: System, x: Array, waypoint: Array, route: Mapping[str, Any]) -> Array:
    """Proportional control of velocity: towards the waypoint, at `gain` per second and at most `speed`."""
    coordinates = np.array(system.cell_coordinates)
    offset = waypoint - system.cells.in_world(x[coordinates])
    distance = jnp.maximum(jnp.linalg.norm(offset), 1e-9)
    speed = jnp.minimum(route["gain"] * distance, route["speed"])
    if system.steer:
        u = called(system.steer, x, offset, speed, t=None)
    else:
        u = _steer_by_model(system, x, offset * speed / distance)
    return jnp.clip(u, system.limits[:, 0], system.limits[:, 1])


def _steer_by_model(system: System, x: Array, wanted: Array) -> Array:
    """The least control that removes half of the velocity error, two steps on, in the linearised model."""
    coordinates, rest = np.array(system.cell_coordinates), system.limits.mean(axis=1)

    def velocity(u: Array) -> Array:
        reached = system.step(x, u)
        return system.cells.shift_in_world(system.difference(system.step(reached, u), reached)[coordinates]) / system.dt

    if system.engine:
        slope = value_and_slope(lambda more: velocity(rest + more), control_nudges(rest, system.limits))[1]
    else:
        slope = jax.jacfwd(velocity)(rest)
    error = (wanted - velocity(rest)) / 2
    if len(slope) >= slope.shape[1]:
        return rest + least_squares(slope, error[:, None])[:, 0]
    return rest + apply(least_squares(slope.T, jnp.eye(len(rest))).T, error)
