"""Pictures and films of a system that an engine draws by itself, and the file that holds any film."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mppilab.analysis.output_files import Out, replacing
from mppilab.analysis.scenes.trials import Trial
from mppilab.control.engines import video
from mppilab.study.errors import MppilabError, MppilabWarning

_SIZE = 480, 360
_PAUSE = 1.0  # seconds at a film's end

RENDERED_SHAPE = _SIZE[1] / _SIZE[0]


@contextlib.contextmanager
def filming() -> Iterator[None]:
    try:
        yield
    except video.CannotRender as error:
        raise MppilabError(str(error)) from None


def stills(moments: Sequence[tuple[Trial, int | None]], camera: str | None) -> list[np.ndarray]:
    """Of each trial at a row, if an engine draws them. A figure does without them where it cannot."""
    pictures: list[np.ndarray] = []
    try:
        for trial in dict.fromkeys(trial for trial, _ in moments if trial.world.is_rendered):
            states = trial.path.states[[row or 0 for each, row in moments if each is trial]]
            with filming():
                pictures += list(video.frames(trial.world.system(trial.number), states, camera=camera, size=_SIZE))
    except MppilabError as error:
        if camera is not None:
            raise
        warnings.warn(f"the figure has no pictures of the robot: {error}", MppilabWarning, stacklevel=2)
        return []
    return pictures


def save_rendered(trial: Trial, out: Out, caption: str, camera: str | None) -> None:
    system = trial.world.system(trial.number)
    with filming(), replacing(out) as path:
        video.write_video(system, trial.path.states, trial.times, path, caption=caption, camera=camera)


def save_film(frames: Iterable[np.ndarray], rate: float, out: Out) -> None:
    pictures = list(frames)
    with filming(), replacing(out) as path:
        video.write_frames(np.stack(pictures + pictures[-1:] * round(_PAUSE * rate)), 1 / rate, path)
