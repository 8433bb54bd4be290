"""Which part of a model is the robot, and where in the world it is."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from mppilab.control.engines.base import Reading
from mppilab.control.grid import Frame

_LEVEL = 0.5  # the least horizontal part of a slide that moves over the ground


class Robot(NamedTuple):
    root: int  # where its first joint begins in qpos
    position: Reading  # the position of its base if that can travel, and else of the middle of its outermost link
    directions: np.ndarray  # (1 to 3, 3): the world directions along which its path length is measured
    coordinates: list[int]  # the state coordinates that move its base in those directions; none for a fixed base
    frame: Frame | None = None  # maps those coordinates to the world, if the two differ


def _at_rest(compiled: Any) -> Any:
    data = mujoco.MjData(compiled)
    mujoco.mj_fwdPosition(compiled, data)
    return data


def _most_driven_tree(compiled: Any, data: Any) -> int:
    """The index of the tree of jointed bodies on which the most actuators act; the first of any ties."""
    counts = np.zeros(compiled.ntree, int)
    for first, size in zip(data.moment_rowadr, data.moment_rownnz, strict=True):
        counts[np.unique(compiled.dof_treeid[data.moment_colind[first : first + size]])] += 1
    return int(np.argmax(counts))


def _base_slides(compiled: Any, joints: np.ndarray) -> list[int]:
    """The leading slide joints of a tree, which move the whole of it before any joint turns it."""
    slides: list[int] = []
    for joint in joints:
        first = compiled.jnt_dofadr[joint]
        later = compiled.dof_parentid[first : compiled.jnt_dofadr[joints[-1]] + 1]
        is_branch = bool(slides) and np.count_nonzero(later == later[0]) > 1
        if compiled.jnt_type[joint] != mujoco.mjtJoint.mjJNT_SLIDE or is_branch:
            break
        slides.append(int(joint))
    return slides


def _on_slides(compiled: Any, data: Any, slides: list[int]) -> Robot:
    body = int(compiled.jnt_bodyid[slides[-1]])
    level = [each for each in slides if np.linalg.norm(data.xaxis[each, :2]) > _LEVEL] or slides
    crossing = [each for each in level if abs(np.linalg.det(data.xaxis[[level[0], each], :2])) > 0.1]
    if crossing:
        chosen = sorted([level[0], crossing[0]], key=lambda each: -abs(data.xaxis[each, 0]))
        directions = np.eye(3)[:2]
    else:
        chosen, axis = level[:1], data.xaxis[level[0]]
        directions = np.sign(axis[np.argmax(np.abs(axis))]) * axis[None]
    coordinates = compiled.jnt_qposadr[chosen]
    axes = directions @ data.xaxis[chosen].T
    origin = directions @ data.xpos[body] - axes @ compiled.qpos0[coordinates]
    is_world = np.allclose(axes, np.eye(len(axes))) and np.allclose(origin, 0)
    frame = None if is_world else Frame(origin, axes)
    return Robot(
        int(compiled.jnt_qposadr[slides[0]]), Reading("xpos", 3 * body, 3), directions, coordinates.tolist(), frame
    )


def _outermost(compiled: Any, bodies: np.ndarray) -> int:
    depths = np.zeros(compiled.nbody, int)
    for body in range(1, compiled.nbody):
        depths[body] = depths[compiled.body_parentid[body]] + 1
    return int(bodies[np.argmax(depths[bodies])])


def find_robot(compiled: Any, coordinate: int | None = None) -> Robot:
    """Finds the robot: the tree of bodies that the actuators drive, or the one that owns this `coordinate` of qpos."""
    data, trees = _at_rest(compiled), compiled.dof_treeid[compiled.jnt_dofadr]
    if coordinate is None:
        tree = _most_driven_tree(compiled, data)
    else:
        tree = trees[np.searchsorted(compiled.jnt_qposadr, coordinate, side="right") - 1]
    joints = np.flatnonzero(trees == tree)
    root = int(compiled.jnt_qposadr[joints[0]])
    if compiled.jnt_type[joints[0]] == mujoco.mjtJoint.mjJNT_FREE:
        return Robot(root, Reading("xpos", 3 * int(compiled.jnt_bodyid[joints[0]]), 3), np.eye(3)[:2], [root, root + 1])
    if slides := _base_slides(compiled, joints):
        return _on_slides(compiled, data, slides)
    tip = _outermost(compiled, np.flatnonzero(compiled.body_treeid == tree))
    return Robot(root, Reading("xipos", 3 * tip, 3), np.eye(3), [])
