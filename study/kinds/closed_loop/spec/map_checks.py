"""Checks a system's goal against the occupancy maps that it reads."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control.files.maps import OccupancyMaps
from mppilab.control.system import System
from mppilab.study.errors import InputError
from mppilab.study.keys.problems import Problem


def _is_goal_blocked(system: System, maps: OccupancyMaps) -> np.ndarray:
    """For each map, whether the system's target lies in a blocked cell. All false unless the goal is at the target."""
    if system.target is None or not system.at_goal or len(system.cell_coordinates) < 2:
        return np.zeros(len(maps), bool)
    target, coordinates = system.target_state(), np.array(system.cell_coordinates[:2])
    is_blocked = jax.vmap(lambda which: maps.clearance(target[coordinates], which) < 0)(jnp.arange(len(maps)))
    # The map may serve the system for something else than its obstacles.
    if is_blocked.any() and system.has_arrived(target) and (system.has_collided(target) or not is_blocked.all()):
        return np.asarray(is_blocked)
    return np.zeros(len(maps), bool)


def map_cautions(system: System, read: Sequence[OccupancyMaps]) -> Iterator[Problem]:
    """Yields warnings about the maps, and about a goal that some of them block. Raises InputError if all do."""
    for maps in read:
        if maps.cautions:
            others = f" {len(maps.cautions) - 1} more of the maps have such cells." if maps.cautions[1:] else ""
            yield Problem(("environment",), maps.cautions[0] + others)
        if not (blocked := _is_goal_blocked(system, maps)).any():
            continue
        x, y = np.asarray(system.target)[list(system.cell_coordinates[:2])]
        if blocked.all():
            (left, right), (bottom, top) = maps.arena
            where = "inside an obstacle or an unknown cell of the map"
            if not (left <= x <= right and bottom <= y <= top):
                where = f"off the map, which covers x from {left:g} to {right:g} and y from {bottom:g} to {top:g}"
            raise InputError(f"the goal, [{x:g}, {y:g}], lies {where}. Move it to a free cell")
        count = f"{blocked.sum()} of the {len(maps)} maps"
        yield Problem(("environment", "goal"), f"is blocked on {count}. Move it to a cell that is free on all.")
