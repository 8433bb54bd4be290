"""The script that draws a model's poses into `frames.npy`. If it cannot, its last line says why."""

import os
import pickle
import sys
from typing import Any

import numpy as np

_SHADOW_PIXELS = 2048  # MuJoCo's 4,096 take most of a frame's time without a GPU
_DISTANCE = 1.6  # times the size of what moves


def _default_camera(mujoco: Any, model: Any, data: Any) -> Any:
    """The model's first that does not ride on a body, or else one that follows its heaviest moving tree."""
    for number in range(model.ncam):
        if model.cam_mode[number] != mujoco.mjtCamLight.mjCAMLIGHT_FIXED or not model.cam_bodyid[number]:
            return number
    camera, moves = mujoco.MjvCamera(), model.body_weldid[model.geom_bodyid] > 0
    mujoco.mjv_defaultFreeCamera(model, camera)
    if moves.any():
        roots = np.unique(model.body_rootid[model.geom_bodyid[moves]])
        camera.type, camera.trackbodyid = (
            mujoco.mjtCamera.mjCAMERA_TRACKING,
            max(roots, key=model.body_subtreemass.item),
        )
        reach = np.linalg.norm(data.geom_xpos - data.subtree_com[camera.trackbodyid], axis=1) + model.geom_rbound
        camera.distance, camera.elevation = 2 * _DISTANCE * reach[moves].max(), -20
    return camera


def _draw(model: Any, places: Any, attitudes: Any, poses: Any, camera: Any, size: tuple[int, int]) -> np.ndarray:
    import mujoco

    model.vis.global_.offwidth, model.vis.global_.offheight = size
    model.vis.quality.shadowsize = min(model.vis.quality.shadowsize, _SHADOW_PIXELS)
    data, frames = mujoco.MjData(model), np.empty((len(poses), size[1], size[0], 3), np.uint8)
    data.mocap_pos[:], data.mocap_quat[:] = places, attitudes
    with mujoco.Renderer(model, size[1], size[0]) as renderer:
        for frame, pose in zip(frames, poses, strict=True):
            data.qpos[:] = pose
            mujoco.mj_fwdPosition(model, data)
            camera = _default_camera(mujoco, model, data) if camera is None else camera
            renderer.update_scene(data, camera)
            renderer.render(out=frame)
    return frames


if __name__ == "__main__":
    try:
        np.save("unfinished.npy", _draw(*pickle.load(sys.stdin.buffer)))
        os.replace("unfinished.npy", "frames.npy")
    except Exception as error:
        print(" ".join(str(error).split()) or type(error).__name__)
