"""Where a model's robot and the things around it are in the world, for a figure."""

import jax
import numpy as np

from mppilab.control.engines.base import Reading
from mppilab.control.engines.engine_choice import on_engine
from mppilab.control.engines.library import QUICK_ENGINE
from mppilab.control.system import System


def _positions(system: System, states: np.ndarray, reading: Reading) -> np.ndarray:
    engine = on_engine(system, QUICK_ENGINE).engine
    assert engine
    read = jax.vmap(lambda x: engine.read(x, engine.resting, (reading,)))
    return np.asarray(read(np.asarray(states, np.float32)), float).reshape(-1, 3)


def robot_positions(system: System, states: np.ndarray) -> np.ndarray:
    """The world position at each state, (states, 3), of the robot or of the body that the cells follow."""
    engine = system.engine
    assert engine
    own_coordinate = engine.in_own_order(np.arange(system.state_size)).tolist().index(system.cell_coordinates[0])
    robot = engine.robot or engine.model.robot(own_coordinate if own_coordinate < engine.model.compiled.nq else None)
    return _positions(system, states, robot.position) if robot else np.zeros((len(states), 3))


def scene_corners(system: System, x: np.ndarray) -> np.ndarray:
    """Points, (some, 3), whose bounding box holds every site, and every geom but an endless plane."""
    assert system.engine
    compiled = system.engine.model.compiled
    geoms = _positions(system, x[None], Reading("geom_xpos", 0, 3 * compiled.ngeom))
    turns = _positions(system, x[None], Reading("geom_xmat", 0, 9 * compiled.ngeom)).reshape(-1, 3, 3)
    is_plane = compiled.geom_rbound[:, None] == 0
    half_sizes = np.where(is_plane, compiled.geom_size * [1, 1, 0], compiled.geom_aabb[:, 3:])
    halves = np.einsum("gij,gj->gi", np.abs(turns), half_sizes)
    sites = _positions(system, x[None], Reading("site_xpos", 0, 3 * compiled.nsite))
    return np.vstack([geoms - halves, geoms + halves, sites])


def mocap_paths(system: System, times: np.ndarray) -> np.ndarray:
    """The positions of the mocap bodies that the system places, (bodies, times, 3)."""
    if not (system.engine and (mocap := system.engine.mocap)):
        return np.zeros((0, len(times), 3))
    return np.asarray(jax.vmap(mocap.at, out_axes=1)(times))[list(mocap.numbers.values())]
