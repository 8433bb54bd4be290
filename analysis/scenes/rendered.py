"""Pictures and films of a system that an engine draws by itself, and the file that holds any film."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.output_files import Out, replacing
from mppilab.analysis.scenes.trials import Trial
from mppilab.control.engines.pictures import overview, video
from mppilab.study.errors import MppilabError, MppilabWarning
from mppilab.study.machine.cpu_only import on_the_cpu

_SIZE = 480, 360
_MOST_PLACED, _MOCAP_MOMENTS = 48, 100  # trials whose mocap bodies are marked, and times for each
_WIDEST_SCENE = 4  # times the paths' extent, on each side of them
_FLATTEST = 0.35  # a window's height over its width
_FARTHEST = 1e5  # metres, beyond which a trial has blown up
_PAUSE = 1.0  # seconds at a film's end

RENDERED_SHAPE = _SIZE[1] / _SIZE[0]


@contextlib.contextmanager
def filming() -> Iterator[None]:
    try:
        yield
    except video.CannotRender as error:
        raise MppilabError(str(error)) from None


def stills(moments: Sequence[tuple[Trial, int | None]], camera: str | None) -> list[np.ndarray]:
    """The engine's picture of each trial at a row.

    It is empty for other systems, and with a warning if MuJoCo cannot draw.
    """
    pictures: list[np.ndarray] = []
    try:
        for trial in dict.fromkeys(trial for trial, _ in moments if trial.world.is_rendered):
            rows, system = [row or 0 for each, row in moments if each is trial], trial.world.system(trial.number)
            with filming():
                pictures += list(
                    video.frames(system, trial.path.states[rows], camera=camera, size=_SIZE, times=trial.times[rows])
                )
    except MppilabError as error:
        if camera is not None:
            raise
        warnings.warn(f"the figure has no pictures of the robot: {error}", MppilabWarning, stacklevel=2)
        return []
    return pictures


class Overview(NamedTuple):
    """Trials of one model on a plane of the world, whose axes are x and `up`."""

    up: int  # y, seen from above; or z, from the side
    window: np.ndarray  # [low, high] along both
    lines: dict[Trial, np.ndarray]  # the robot's, (steps, 2)
    mocaps: dict[Trial, np.ndarray]  # (bodies, times, 2)


def _window(paths: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """The window to show. It holds the paths, and as much of the scene as leaves them large enough to see."""
    low, high = paths.min(axis=0), paths.max(axis=0)
    reach = _WIDEST_SCENE * (high - low).max() or np.inf
    every = np.vstack([paths, np.clip(scene, low - reach, high + reach)])
    middle, sides = (every.min(axis=0) + every.max(axis=0)) / 2, np.maximum(1.1 * np.ptp(every, axis=0), 1e-3)
    sides = np.maximum(sides, [sides[1], _FLATTEST * sides[0]])
    return np.column_stack([middle - sides / 2, middle + sides / 2])


@on_the_cpu()
def overview_of(trials: Sequence[Trial]) -> Overview:
    """Projects the trials onto a plane: seen from above, unless all the paths keep to one upright plane."""
    paths: dict[Trial, np.ndarray] = {}
    mocaps: dict[Trial, np.ndarray] = {}
    for world in dict.fromkeys(trial.world for trial in trials):
        own = [trial for trial in trials if trial.world is world]
        system, states = world.system(own[0].number), [trial.path.states[: trial.last + 1] for trial in own]
        places = overview.robot_positions(system, np.concatenate(states))
        paths |= zip(own, np.split(places, np.cumsum(list(map(len, states)))[:-1]), strict=True)
        for trial in own[:_MOST_PLACED] if system.engine and system.engine.mocap else ():
            times = np.linspace(0, trial.times[trial.last], _MOCAP_MOMENTS)
            mocaps[trial] = overview.mocap_paths(world.system(trial.number), times)
    seen = np.concatenate([*paths.values(), *(each.reshape(-1, 3) for each in mocaps.values())])
    seen = seen[(np.abs(seen) < _FARTHEST).all(axis=1)]
    _, across, upwards = np.ptp(seen, axis=0)
    plane = [0, 2 if across < 1e-3 * upwards else 1]
    scene = overview.scene_corners(trials[0].world.system(trials[0].number), trials[0].path.states[0])
    on_plane = ({trial: each[..., plane] for trial, each in found.items()} for found in (paths, mocaps))
    return Overview(plane[1], _window(seen[:, plane], scene[:, plane]), *on_plane)


@on_the_cpu()
def backdrop(trial: Trial, view: Overview) -> np.ndarray | None:
    """A picture of the scene as the trial begins, or None with a warning if MuJoCo cannot draw."""
    try:
        return video.flat_picture(trial.world.system(trial.number), trial.path.states[0], view.window, view.up)
    except video.CannotRender as error:
        warnings.warn(f"the figure has no picture of the scene: {error}", MppilabWarning, stacklevel=2)
        return None


def save_rendered(trial: Trial, out: Out, caption: str, camera: str | None) -> None:
    system = trial.world.system(trial.number)
    with filming(), replacing(out) as path:
        video.write_video(system, trial.path.states, trial.times, path, caption=caption, camera=camera)


def save_film(frames: Iterable[np.ndarray], rate: float, out: Out) -> None:
    pictures = list(frames)
    with filming(), replacing(out) as path:
        video.write_frames(np.stack(pictures + pictures[-1:] * round(_PAUSE * rate)), 1 / rate, path)
