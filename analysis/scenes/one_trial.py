"""`replay`'s figure: one trial's scene and series, at one point or several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mppilab.analysis.figures.style import is_narrow
from mppilab.analysis.scenes import series
from mppilab.analysis.scenes.layout import (
    Grid,
    finish,
    label_outer,
    page_width,
    scene_grid,
    side_by_side,
    stacked,
)
from mppilab.analysis.scenes.maps import View, views
from mppilab.analysis.scenes.rendered import RENDERED_SHAPE, stills
from mppilab.analysis.scenes.stage import (
    ENDINGS,
    REFERENCE,
    Stage,
    appearance,
    look_of,
    own_shape,
    reference_of,
    scene_moves,
    shows_noise,
)
from mppilab.analysis.scenes.trials import Trial

PLAN: dict[str, Any] = {"color": "black", "linewidth": 1.1, "marker": ".", "markersize": 2.5, "zorder": 6}
OTHER_TIMES: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (1, 1.5)), "zorder": 4}

_SNAPSHOTS = 4
_RECENT = 10  # states of a path that are bold in a scene that moves
_MOST_BESIDE = 12  # series that fit beside a scene


class Shot(NamedTuple):
    """One panel of a scene. Its world is that of the first of its trials."""

    members: list[int]
    view: View | None
    row: int | None = None  # the moment, in a scene that moves
    title: str = ""


class Picture(NamedTuple):
    figure: Figure
    stage: Stage
    scenes: list[tuple[Axes, Shot]]
    series: list[tuple[Axes, series.Panel]]


def moment_text(trial: Trial, row: int) -> str:
    return f"step {trial.path.steps[row]}" if trial.world.dt == 1 else f"t = {trial.times[row]:.4g} s"


def _snapshots(trial: Trial) -> list[int]:
    """The rows to show of a scene that moves: evenly through the trial, but with one at its closest approach."""
    rows = (
        np.linspace(0, trial.last, _SNAPSHOTS + 1)[1:]
        if trial.world.map_coordinates
        else np.linspace(0, trial.last, _SNAPSHOTS)
    )
    if trial.world.map_coordinates and 0 < trial.closest < trial.last:
        rows[np.argmin(np.abs(rows[:-1] - trial.closest))] = trial.closest
    return sorted({round(row) for row in rows})


def _shots(trials: Sequence[Trial], names: Sequence[str], animated: bool) -> list[Shot]:
    world = trials[0].world
    if not (world.map_coordinates or world.has_drawing or world.is_rendered):
        return []
    seen: Sequence[View | None] = [None]
    if world.map_coordinates:
        seen = views([trial.world for trial in trials], np.concatenate([trial.path.states for trial in trials]))
    if seen[0] is None or any(scene_moves(trial, seen[0]) for trial in trials):
        if len(trials) == 1 and not animated:
            return [Shot([0], view, row) for view in seen for row in _snapshots(trials[0])]
        rows = [trial.closest if seen[0] else trial.last for trial in trials]
        return [Shot([i], view, row, names[i]) for view in seen for i, row in enumerate(rows)]
    alike: dict[Any, list[int]] = {}
    for i, trial in enumerate(trials):
        noise = trial.world.noise_std(trial.number, trial.path.first_step)
        varies = noise.tobytes() if shows_noise(trial) else b""
        alike.setdefault((*appearance(trial.world, trial.number, trial.path.states[0], seen[0]), varies), []).append(i)
    titles = ["; ".join(names[i] for i in members) if len(alike) > 1 else "" for members in alike.values()]
    return [
        Shot(members, view, None, title) for view in seen for members, title in zip(alike.values(), titles, strict=True)
    ]


def draw_path(
    axes: Axes, trial: Trial, view: View, row: int, style: dict[str, Any], moving: bool, scale: float = 1
) -> list[Artist]:
    """Draws the trial's path up to that row.

    Among moving obstacles only its last stretch is bold, since they were elsewhere before.
    """
    places, row = trial.path.states[:, list(view.coordinates)].astype(float), min(row, trial.last)
    colour, dashes = style["color"], "-" if moving else style.get("linestyle", "-")
    recent = max(row - _RECENT, 0) if moving else 0
    drawn = axes.plot(*places[: recent + 1].T, color=colour, **OTHER_TIMES) if recent else []
    drawn += axes.plot(*places[recent : row + 1].T, color=colour, linestyle=dashes, linewidth=1.6 * scale, zorder=4)
    marker = ENDINGS[trial.ending][2] if row == trial.last else "o"
    size = scale * {"*": 11, "X": 8}.get(marker, 5)
    return [*drawn, *axes.plot(*places[row], marker, color=colour, markersize=size, mec="black", mew=0.5, zorder=7)]


def draw_shot(stage: Stage, axes: Axes, shot: Shot, trials: Sequence[Trial], animated: bool) -> None:
    """Draws one panel of a scene. If it is `animated`, whatever changes is left for the animation to add."""
    first, view = trials[shot.members[0]], shot.view
    row, moving = first.last if shot.row is None else shot.row, shot.row is not None
    if view:
        stage.frame(axes, first, view, row)
        stage.reference(axes, max((trials[i] for i in shot.members), key=lambda trial: trial.last), view)
        stage.starts(axes, np.array([trials[i].path.states[0, list(view.coordinates)] for i in shot.members]))
    for artist in stage.scene(axes, first, view, row):
        if animated and moving:
            artist.remove()
    for i in shot.members if view and not animated else ():
        draw_path(axes, trials[i], view, row if moving else trials[i].last, look_of(trials, i), moving)  # type: ignore[arg-type]


def _series_columns(panels: Sequence[series.Panel]) -> int:
    if any(panel.names for panel in panels):  # each has a legend beside it
        return 1 if is_narrow() else 3
    return (
        2 if is_narrow() else min((4, 5, 3) if len(panels) > 9 else (4, 3), key=lambda columns: -len(panels) % columns)
    )


def _scene_columns(count: int, shape: float) -> int:
    if is_narrow() or (shape < 0.5 and count <= 4):
        return min(count, 2)
    return 3 if count in (5, 6) else min(count, 4)


def _arranged(
    first: Trial, shots: Sequence[Shot], panels: Sequence[series.Panel]
) -> tuple[Figure, list[Any], list[Grid]]:
    """The figure, and its parts with their grids: the scenes, if there are any, and then the series."""
    width, has_bar = page_width(), shows_noise(first)
    grids = [Grid(len(panels), min(_series_columns(panels), len(panels)), 1.2 if len(panels) > 4 else 1.5)]
    if not shots:
        return *stacked(grids, width), grids
    view = shots[0].view
    shape = view.shape if view else RENDERED_SHAPE if first.world.is_rendered else own_shape(first)
    if len(shots) == 1 and len(panels) <= _MOST_BESIDE and shape > 0.5 and not is_narrow():
        left, columns = (3.9, 3) if len(panels) > 8 else (4.6, 2)
        grids = [scene_grid(1, 1, shape, left, has_bar=has_bar), Grid(len(panels), columns, 1.05)]
        return *side_by_side(grids, [left, width - left]), grids
    grids.insert(0, scene_grid(len(shots), _scene_columns(len(shots), shape), shape, width, has_bar=has_bar))
    return *stacked(grids, width), grids


def trial_picture(
    trials: Sequence[Trial],
    names: Sequence[str],
    title: Sequence[str],
    states: Sequence[int] | None = None,
    animated: bool = False,
    camera: str | None = None,
) -> Picture:
    shots, panels, stage = _shots(trials, names, animated), series.panels_of(trials, states), Stage()
    rendered = stills([(trials[shot.members[0]], shot.row) for shot in shots], camera)
    shots = shots if rendered or not trials[0].world.is_rendered else []
    figure, parts, grids = _arranged(trials[0], shots, panels)
    for i, (trial, name) in enumerate(zip(trials, names, strict=True)):
        words = ENDINGS[trial.ending][0]
        key = f"{name or 'path'}: {words}" if len(trials) > 1 else words
        stage.legend[key] = Line2D([], [], **look_of(trials, i), markersize=8, mec="black", mew=0.5)
    scenes = list(zip(grids[0].fill(parts[0]), shots, strict=True)) if shots else []
    for i, (axes, shot) in enumerate(scenes):
        if rendered:
            axes.imshow(rendered[i])
            axes.set_axis_off()
        else:
            draw_shot(stage, axes, shot, trials, animated)
        when = "" if shot.row is None else moment_text(trials[shot.members[0]], shot.row)
        axes.set_title(", ".join(filter(None, (shot.title, when))) or (" " if animated else ""), fontsize=9)
    if shots:
        stage.add_noise(parts[0])
        label_outer([axes for axes, _ in scenes], grids[0])
    drawn = list(zip(grids[-1].fill(parts[-1]), panels, strict=True))
    until = max(trial.times[-1] for trial in trials) or 1
    aims = [
        aim
        for trial in {trial.world: trial for trial in sorted(trials, key=lambda t: t.last)}.values()
        if (aim := reference_of(trial))
    ]
    for axes, panel in drawn:
        series.draw_series(axes, panel, trials)
        if panel.source == "controls":
            stage.legend["control limit"] = series.draw_limits(axes, panel, trials)
        for times, places in (
            aims if panel.source == "states" and panel.columns[0] in trials[0].world.map_coordinates else ()
        ):
            axes.plot(times, places[:, panel.columns[0]], **REFERENCE)
        axes.set(xlim=(0, 1.03 * until), xlabel=series.clock_label(trials[0].world))
        axes.xaxis.label.set_fontsize(9)
    label_outer([axes for axes, _ in drawn], grids[-1])
    if animated and any(trial.plan(0) for trial in trials):
        stage.legend["plan"] = Line2D([], [], **PLAN)
    if any(shot.view and shot.row is not None for shot in shots):
        stage.legend["path at other times"] = Line2D([], [], color="0.3", **OTHER_TIMES)
    finish(figure, title, stage.legend)
    return Picture(figure, stage, scenes, drawn)
