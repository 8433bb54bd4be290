"""The script that draws a model's poses into `frames.npy`. If it cannot, its last line says why."""

import os
import pickle
import sys
from typing import Any

import numpy as np

_SHADOW_PIXELS = 2048  # MuJoCo's 4,096 take most of a frame's time without a GPU
_DISTANCE = 1.6  # times the size of what moves


def _default_camera(mujoco: Any, model: Any, data: Any) -> Any:
    """The model's first camera that is not fixed to a body, or else one that follows its heaviest moving tree."""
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


def _flat_camera(mujoco: Any, model: Any, data: Any, window: Any, up: int) -> Any:
    """An orthographic camera whose picture is a map of `window`: x across, and y or z up, as `up` says."""
    camera, middle = mujoco.MjvCamera(), np.mean(window, axis=1)
    model.vis.global_.orthographic = 1
    camera.orthographic, camera.azimuth, camera.elevation = 1, 90, -90 if up == 1 else 0
    camera.lookat[:] = model.stat.center
    camera.lookat[[0, up]], camera.distance = middle, 3 * model.stat.extent
    return camera


def _draw(model: Any, places: Any, attitudes: Any, poses: Any, camera: Any, size: tuple[int, int]) -> np.ndarray:
    import mujoco

    model.vis.global_.offwidth, model.vis.global_.offheight = size
    model.vis.quality.shadowsize = min(model.vis.quality.shadowsize, _SHADOW_PIXELS)
    data, frames = mujoco.MjData(model), np.empty((len(poses), size[1], size[0], 3), np.uint8)
    data.mocap_quat[:], flat = attitudes, camera if isinstance(camera, tuple) else None
    if flat:
        camera = _flat_camera(mujoco, model, data, *flat)
    with mujoco.Renderer(model, size[1], size[0]) as renderer:
        if flat:  # shadows and reflections would look like objects on a map
            renderer.scene.flags[[int(mujoco.mjtRndFlag.mjRND_SHADOW), int(mujoco.mjtRndFlag.mjRND_REFLECTION)]] = 0
        for frame, pose, placed in zip(frames, poses, places, strict=True):
            data.qpos[:], data.mocap_pos[:] = pose, placed
            mujoco.mj_fwdPosition(model, data)
            camera = _default_camera(mujoco, model, data) if camera is None else camera
            renderer.update_scene(data, camera)
            if flat:
                for eye in renderer.scene.camera:
                    eye.frustum_bottom, eye.frustum_top = flat[0][1] - np.mean(flat[0][1])
            renderer.render(out=frame)
    return frames


if __name__ == "__main__":
    try:
        np.save("unfinished.npy", _draw(*pickle.load(sys.stdin.buffer)))
        os.replace("unfinished.npy", "frames.npy")
    except Exception as error:
        print(" ".join(str(error).split()) or type(error).__name__)
