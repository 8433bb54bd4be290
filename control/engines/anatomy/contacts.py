"""Which geoms of a model can ever touch each other."""

import math
from typing import Any

import mujoco
import numpy as np

_JOINT = mujoco.mjtJoint


def _reach(compiled: Any, data: Any, geom: int) -> tuple[np.ndarray, float]:
    """The centre and the radius of a ball that the geom never leaves."""
    centre, radius = data.geom_xpos[geom], compiled.geom_rbound[geom] + compiled.geom_margin[geom]
    body = compiled.geom_bodyid[geom]
    while body:
        if compiled.body_mocapid[body] >= 0:
            return centre, math.inf
        first = compiled.body_jntadr[body]
        for joint in reversed(range(first, first + compiled.body_jntnum[body])):
            if int(compiled.jnt_type[joint]) in (_JOINT.mjJNT_HINGE, _JOINT.mjJNT_BALL):
                centre, radius = data.xanchor[joint], radius + np.linalg.norm(centre - data.xanchor[joint])
            elif compiled.jnt_type[joint] == _JOINT.mjJNT_SLIDE and compiled.jnt_limited[joint]:
                radius += np.abs(compiled.jnt_range[joint] - compiled.qpos0[compiled.jnt_qposadr[joint]]).max()
            else:
                return centre, math.inf
        body = compiled.body_parentid[body]
    return centre, radius


def _within_reach(compiled: Any) -> np.ndarray:
    """(geoms, geoms): whether the joints let two geoms come near enough to touch."""
    data = mujoco.MjData(compiled)
    mujoco.mj_kinematics(compiled, data)
    centres, radii = map(np.array, zip(*(_reach(compiled, data, each) for each in range(compiled.ngeom)), strict=True))
    gaps = np.linalg.norm(centres[:, None] - centres, axis=2)
    for plane in np.flatnonzero(compiled.geom_type == mujoco.mjtGeom.mjGEOM_PLANE):
        gaps[plane] = gaps[:, plane] = (centres - centres[plane]) @ data.geom_xmat[plane].reshape(3, 3)[:, 2]
    return gaps <= radii[:, None] + radii


def _let_through(compiled: Any) -> np.ndarray:
    """(geoms, geoms): the pairs that pass MuJoCo's contact filters.

    These are the contact types, sharing a body, being parent and child, and `exclude`.
    """
    bodies = compiled.geom_bodyid
    weld = compiled.body_weldid[bodies]
    matches = (compiled.geom_contype[:, None] & compiled.geom_conaffinity) != 0
    is_child = (compiled.body_weldid[compiled.body_parentid[weld]][:, None] == weld) & (weld > 0)
    if compiled.opt.disableflags & mujoco.mjtDisableBit.mjDSBL_FILTERPARENT:
        is_child[:] = False
    is_barred = is_child | np.isin((bodies[:, None] << 16) + bodies, compiled.exclude_signature)
    return (matches | matches.T) & (weld[:, None] != weld) & ~(is_barred | is_barred.T)


def possible_contacts(compiled: Any) -> np.ndarray:
    """(geoms, geoms): the pairs that can touch and take their friction from the geoms, not from a `pair` element."""
    possible = _let_through(compiled) & _within_reach(compiled)
    possible[compiled.pair_geom1, compiled.pair_geom2] = possible[compiled.pair_geom2, compiled.pair_geom1] = False
    return possible
