"""A MuJoCo system's states as pictures, or as a GIF or an MP4, with no display."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mppilab.control.engines.base import Engine
from mppilab.control.engines.library import ModelError
from mppilab.control.system import System

VIDEOS = ("gif", "mp4")

_FLAT_PIXELS = 900
_MOST_A_SECOND = 30
_MOST_FRAMES = 1800  # which take 1.2 GB; a longer trial gets fewer a second
_INSTALL = (
    "Install a renderer that needs no display or GPU: on Debian or Ubuntu, apt-get install libegl1 libegl-mesa0 libgl1 "
    "libgl1-mesa-dri, or else libosmesa6."
)


class CannotRender(RuntimeError):
    """A picture or a video cannot be made. The message says what to install or to change."""


def _backends() -> list[str]:
    if chosen := os.environ.get("MUJOCO_GL"):
        return [chosen]
    return ["egl", "osmesa", "glfw"] if sys.platform == "linux" else [""]


def frames(
    system: System,
    states: np.ndarray,
    *,
    camera: str | None = None,
    size: tuple[int, int] = (640, 360),
    times: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Renders each state, and returns the pictures as (states, height, width, 3) bytes."""
    assert system.engine
    try:
        number = None if camera is None else system.engine.model.find("camera", camera)
    except ModelError as error:
        raise CannotRender(str(error)) from None
    return _drawn(system.engine, states, times, number, size)


def flat_picture(system: System, x: np.ndarray, window: np.ndarray, up: int) -> np.ndarray:
    """Renders the state x without perspective, within a window of [low, high] along x and along the axis `up`.

    `up` is 1 for y, seen from above, or 2 for z, seen from the side.
    """
    assert system.engine
    sides = np.ptp(window, axis=1)
    width, height = np.maximum(np.round(_FLAT_PIXELS * sides / sides.max()), 1).astype(int).tolist()
    return _drawn(system.engine, x[None], 0.0, (window, up), (width, height))[0]


def _drawn(
    engine: Engine, states: np.ndarray, times: np.ndarray | float, camera: Any, size: tuple[int, int]
) -> np.ndarray:
    """Renders the states in a child process, since OpenGL's backend is chosen at import and can crash."""
    model, reasons = engine.model, []
    positions = engine.in_own_order(np.asarray(states, float))[:, : model.compiled.nq]
    places = np.tile(model.initial.mocap_pos, (len(positions), 1, 1))
    if engine.mocap:
        places = np.asarray(jax.vmap(engine.mocap.at)(np.broadcast_to(times, len(positions))))
    scene = pickle.dumps((model.compiled, places, model.initial.mocap_quat, positions, camera, size))
    with tempfile.TemporaryDirectory(prefix="mppilab-frames-") as folder:
        for backend in _backends():
            child = subprocess.run(
                [sys.executable, "-P", Path(__file__).with_name("camera.py")],
                input=scene,
                capture_output=True,
                cwd=folder,
                env={**os.environ, "MUJOCO_GL": backend},
                check=False,
            )
            if (drawn := Path(folder, "frames.npy")).exists():
                return np.load(drawn)
            said = child.stdout.decode(errors="replace").strip().splitlines() or [f"status {child.returncode}"]
            reasons.append(f"{backend or 'OpenGL'}: {said[-1][:120]}")
    unset = " MUJOCO_GL is set; without it, each kind is tried." if os.environ.get("MUJOCO_GL") else ""
    raise CannotRender(f"MuJoCo cannot draw here ({'; '.join(reasons)}). {_INSTALL}{unset}")


def _labelled(frame: np.ndarray, caption: str, seconds: float) -> np.ndarray:
    from PIL import Image, ImageDraw, ImageFont

    picture, (height, width, _) = Image.fromarray(frame), frame.shape
    pen, font = ImageDraw.Draw(picture, "RGBA"), ImageFont.load_default(14)
    lines = [""]
    for word in caption.split():
        if pen.textlength(f"{lines[-1]} {word}", font) > width - 16:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".strip()
    for place, text in (((8, 6), "\n".join(lines)), ((8, height - 24), f"{seconds:.2f} s")):
        left, top, right, bottom = pen.textbbox(place, text, font)
        pen.rectangle((left - 4, top - 4, right + 4, bottom + 4), (0, 0, 0, 170 if text else 0))
        pen.text(place, text, "white", font)
    return np.asarray(picture)


def _write_gif(pictures: np.ndarray, period: float, path: Path) -> None:
    from PIL import Image

    # One palette for all, or the colours flicker. A GIF counts in hundredths of a second.
    palette = Image.fromarray(np.concatenate(list(pictures[:: -(-len(pictures) // 8)]))).quantize()
    first, *rest = (Image.fromarray(each).quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    durations = 10 * np.maximum(np.diff(np.round(100 * period * np.arange(len(pictures) + 1))), 2)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=durations.tolist(), loop=0)


def _ffmpeg() -> str:
    try:
        import imageio_ffmpeg

        return imageio_ffmpeg.get_ffmpeg_exe()
    except (ImportError, RuntimeError):
        if installed := shutil.which("ffmpeg"):
            return installed
        raise CannotRender("an MP4 needs FFmpeg. Run pip install imageio-ffmpeg, or write a .gif.") from None


def _write_mp4(pictures: np.ndarray, period: float, path: Path) -> None:
    _, height, width, _ = pictures.shape
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}", "-r", f"{1 / period:.6g}", "-i", "-"]
    even = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"]
    target = [*even, "-pix_fmt", "yuv420p", "-f", "mp4", "-y", f"file:{path}"]
    command = [_ffmpeg(), "-loglevel", "error", *source, *target]
    done = subprocess.run(command, input=pictures.tobytes(), capture_output=True, check=False)
    if done.returncode:
        raise CannotRender(f"FFmpeg cannot write the video: {' '.join(done.stderr.decode(errors='replace').split())}")


def check_writable(suffix: str) -> None:
    """Raises CannotRender before any slow work if a video with this suffix, one of VIDEOS, cannot be written."""
    if suffix == "mp4":
        _ffmpeg()


def write_frames(pictures: np.ndarray, period: float, path: Path) -> None:
    """Writes (frames, height, width, 3) bytes as a video, each frame for `period` seconds.

    The suffix of `path` chooses the format.
    """
    (_write_mp4 if path.suffix.lower() == ".mp4" else _write_gif)(pictures, period, path)


def write_video(
    system: System, states: np.ndarray, times: np.ndarray, path: Path, *, caption: str = "", camera: str | None = None
) -> None:
    """Renders the states as a video that plays in real time.

    `times` are the states' own, evenly spaced. The suffix of `path` chooses the format.
    """
    check_writable(path.suffix.lower().lstrip("."))
    is_finite = np.isfinite(states).all(axis=1)
    states, times = np.asarray(states)[is_finite], np.asarray(times, float)[is_finite]
    spacing = float(np.ptp(times)) / (len(times) - 1) if len(times) > 1 else 1.0
    stride = int(np.ceil(max(1 / (_MOST_A_SECOND * spacing), len(times) / _MOST_FRAMES)))
    shown = sorted({*range(0, len(times), stride), len(times) - 1})
    pictures = frames(system, states[shown], camera=camera, times=times[shown])
    for picture, seconds in zip(pictures, times[shown], strict=True):
        picture[:] = _labelled(picture, caption, seconds)
    write_frames(pictures, stride * spacing, path)
