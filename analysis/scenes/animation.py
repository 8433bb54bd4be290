"""A trial as a film: the moving scene, the path so far and the controller's plan."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from mppilab.analysis.scenes.one_trial import PLAN, Picture, draw_path, moment_text
from mppilab.analysis.scenes.stage import look_of
from mppilab.analysis.scenes.trials import Trial
from mppilab.study.kinds.closed_loop.programs.replayed_path import Tell

_MOST_FRAMES = 120
_RATES = 8, 25  # frames a second; between these a film runs in real time
_DPI = 100


def _moments(trials: Sequence[Trial]) -> np.ndarray:
    times = max((trial.times[: trial.last + 1] for trial in trials), key=lambda each: each[-1])
    return np.union1d(times[:: -(-len(times) // _MOST_FRAMES)], times[-1:])


def frame_rate(trials: Sequence[Trial]) -> float:
    moments = _moments(trials)
    return float(np.clip((len(moments) - 1) / max(moments[-1], 1e-9), *_RATES))


def _plan_style(trials: Sequence[Trial], position: int) -> dict[str, Any]:
    """The style of a trial's plan. Among several trials, it is a darker shade of its point's colour."""
    return PLAN | ({"color": 0.6 * np.array(to_rgb(look_of(trials, position)["color"]))} if len(trials) > 1 else {})


def draw_moment(picture: Picture, trials: Sequence[Trial], t: float) -> tuple[list[Artist], list[Artist]]:
    """Draws the trials at the time `t`.

    Returns the artists that it added to the scenes, and those added to the series.
    """
    rows = [min(int(np.searchsorted(trial.times, t * (1 + 1e-9), "right")) - 1, trial.last) for trial in trials]
    plans, in_scenes, in_series = [trial.plan(row) for trial, row in zip(trials, rows, strict=True)], [], list[Artist]()
    for axes, shot in picture.scenes:
        latest = max(shot.members, key=lambda i: trials[i].times[rows[i]])
        axes.title.set_text(", ".join(filter(None, (shot.title, moment_text(trials[latest], rows[latest])))))
        if shot.row is not None:
            in_scenes += picture.stage.scene(axes, trials[latest], shot.view, rows[latest])
        if (view := shot.view) is None:
            continue
        for i in shot.members:
            in_scenes += draw_path(axes, trials[i], view, rows[i], look_of(trials, i), shot.row is not None)
            in_scenes += picture.stage.aim(axes, trials[i], view, rows[i])
            if plan := plans[i]:
                in_scenes += axes.plot(*plan[0][:, list(view.coordinates)].T, **_plan_style(trials, i))
    for axes, panel in picture.series:
        in_series.append(axes.axvline(t, color="0.3", linewidth=0.7))
        for i, (trial, row, plan) in enumerate(zip(trials, rows, plans, strict=True)):
            if plan and len(panel.columns) == 1 and panel.source in ("states", "controls"):
                values = plan[panel.source == "controls"][:, panel.columns[0]]
                in_series += axes.plot(
                    trial.times[row] + trial.world.dt * np.arange(len(values)), values, **_plan_style(trials, i)
                )
    return in_scenes, in_series


def film(picture: Picture, trials: Sequence[Trial], tell: Tell) -> Iterator[np.ndarray]:
    """Yields the frames, each (height, width, 3). The series are drawn once, and only the scenes again."""
    figure, moments = picture.figure, _moments(trials)
    figure.set_dpi(_DPI)
    for axes, _ in picture.series:
        axes.set_ylim(axes.get_ylim())  # or a wild plan would rescale it
    canvas = FigureCanvasAgg(figure)
    for axes, _ in picture.scenes:
        axes.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for number, t in enumerate(moments):
        tell("frames", number, len(moments))
        canvas.restore_region(background)
        in_scenes, in_series = draw_moment(picture, trials, t)
        for artist in (*(axes for axes, _ in picture.scenes), *in_series):
            figure.draw_artist(artist)
        yield np.array(canvas.buffer_rgba())[..., :3]
        for artist in (*in_scenes, *in_series):
            artist.remove()
