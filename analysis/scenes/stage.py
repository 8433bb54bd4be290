"""The scenes of one figure: obstacles, goals, references and noise, and one legend for them all."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from mppilab.analysis.figures.style import COLOURS, look
from mppilab.analysis.scenes.layout import bar_goes_below
from mppilab.analysis.scenes.maps import FINE, Slice, View, arena_along, combined, reference
from mppilab.analysis.scenes.trials import Trial
from mppilab.study.kinds.closed_loop.world import World

# How each ending is told, drawn and marked.
ENDINGS: dict[str, tuple[str, str, str]] = {
    "goal": ("arrives", COLOURS[0], "*"),
    "finished": ("finishes", COLOURS[0], "s"),
    "timeout": ("times out", COLOURS[3], "s"),
    "collision": ("crashes", COLOURS[1], "X"),
    "diverged": ("diverges", COLOURS[6], "D"),
}
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 0.9, "zorder": 5}

_OBSTACLE: dict[str, Any] = {"facecolor": "0.68", "edgecolor": "0.45", "linewidth": 0.5}
_GOAL: dict[str, Any] = {"facecolor": "#9FD9C3", "edgecolor": COLOURS[2], "linewidth": 0.8}
_NOISE = LinearSegmentedColormap.from_list("noise", ["#FFFFFF", "#F0DFA8"])
_MOMENTS, _SWEPT_MOMENTS, _REFERENCE_MOMENTS = 5, 60, 300
_A_WHILE = 37  # steps
_NOISE_PIXELS = 400
_EVEN = 1e-3  # a field that varies by less than this share is uniform


def look_of(trials: Sequence[Trial], position: int) -> dict[str, Any]:
    """A trial's style.

    A lone trial has the colour of its ending, and several that of their point. The marker shows the ending.
    """
    _, colour, marker = ENDINGS[trials[position].ending]
    return look(position) | {"marker": marker} | ({"color": colour} if len(trials) == 1 else {})


def spread_rows(trial: Trial, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, trial.last, count).round().astype(int))


def _varies(std: np.ndarray) -> bool:
    return bool(np.ptp(std) > _EVEN * std.max())


def shows_noise(trial: Trial) -> bool:
    world = trial.world
    return bool(world.map_coordinates) and _varies(world.noise_std(trial.number, trial.path.first_step))


def _contents(axes: Axes) -> list[Artist]:
    return [*axes.images, *axes.collections, *axes.patches, *axes.lines, *axes.texts, *axes.artists]


def own_picture(world: World, trial: int, x: np.ndarray, t: float, view: View | None) -> bytes:
    """What the system's `draw` makes of that moment, as pixels to compare."""
    canvas = FigureCanvasAgg(Figure(figsize=(2, 2), dpi=80))
    axes = canvas.figure.add_axes((0, 0, 1, 1))
    world.draw(trial, axes, x, t)
    axes.autoscale_view() if view is None else axes.set(xlim=view.window[0], ylim=view.window[1])
    axes.set_axis_off()
    canvas.draw()
    return bytes(canvas.buffer_rgba())


def own_shape(trial: Trial) -> float:
    """The height of the system's own drawing over its width, if it keeps one scale."""
    axes = Figure().add_subplot()
    trial.world.draw(trial.number, axes, *trial.moment(0))
    axes.autoscale_view()
    return float(np.clip(axes.get_data_ratio(), 0.3, 1.3)) if axes.get_aspect() == 1 else 0.75


def appearance(world: World, trial: int, x: np.ndarray, view: View, with_drawing: bool = True) -> tuple[Any, ...]:
    """A key that is equal for worlds that look alike from the state x, at the start and a while later."""
    times = np.array([0, _A_WHILE * world.dt])
    found: list[Any] = [Slice(world, trial, view, x, t).masks().tobytes() for t in times]
    if world.has_target and not world.has_goal:
        aims = reference(world, trial, np.stack([x, x]), times)
        found.append(aims is not None and (aims[:, world.map_coordinates].round(2) + 0.0).tobytes())
    if world.has_drawing and with_drawing:
        found.append(own_picture(world, trial, x, 0, view))
    return tuple(found)


def obstacles_move(trial: Trial, view: View) -> bool:
    masks = [Slice(trial.world, trial.number, view, *trial.moment(row)).masks() for row in spread_rows(trial, _MOMENTS)]
    # An empty mask shows nothing false: a goal that asks for a low speed is one at most moments.
    return any(len({each[kind].tobytes() for each in masks if each[kind].any() or not kind}) > 1 for kind in (0, 1))


def scene_moves(trial: Trial, view: View | None) -> bool:
    if view and obstacles_move(trial, view):
        return True
    rows = spread_rows(trial, _MOMENTS) if trial.world.has_drawing else ()
    return len({own_picture(trial.world, trial.number, *trial.moment(row), view) for row in rows}) > 1


@functools.lru_cache(maxsize=16)
def reference_of(trial: Trial) -> tuple[np.ndarray, np.ndarray] | None:
    """Some times, and the trial's states moved to the target's place at each.

    None unless the task follows a target and has no goal.
    """
    world = trial.world
    if world.has_goal or not (world.has_target and world.map_coordinates and world.is_steered):
        return None
    rows = spread_rows(trial, _REFERENCE_MOMENTS)
    states = reference(trial.world, trial.number, trial.path.states[rows], trial.times[rows])
    return None if states is None else (trial.times[rows], states)


class Stage:
    """Draws the scenes of one figure, and collects their legend and their noise fields."""

    def __init__(self) -> None:
        self.legend: dict[str, Any] = {}
        self._fields: list[tuple[Axes, np.ndarray, tuple[float, float, float, float]]] = []
        self._noise_label = "noise std"

    def frame(self, axes: Axes, trial: Trial, view: View, row: int = 0, with_noise: bool = True) -> None:
        """Sets the axes to one scale, so that a disc is round, and notes the noise at that row for `add_noise`."""
        world, cells = trial.world, trial.world.cell_coordinates
        x, y = (world.state_names[i] for i in view.coordinates)
        axes.set(xlim=view.window[0], ylim=view.window[1], xlabel=x, ylabel=y, aspect="equal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.spines[:].set_visible(True)
        axes.spines[:].set(color="0.45", linewidth=0.6)
        if with_noise:
            std = world.noise_std(trial.number, trial.path.first_step + trial.path.steps[min(row, trial.last)])
            std = np.moveaxis(std, [cells.index(i) for i in view.coordinates], [1, 0])
            if std.ndim == 3:
                std, self._noise_label = std.mean(axis=2), "noise std, mean along the view"
            # Beyond the arena, the field is that of its edge.
            for dim, coordinate, window in zip((1, 0), view.coordinates, view.window, strict=True):
                edges = np.linspace(*arena_along(world, coordinate), std.shape[dim] + 1)[1:-1]
                std = std.take(np.searchsorted(edges, np.linspace(*window, 2 * _NOISE_PIXELS + 1)[1::2]), dim)
            self._fields.append((axes, std, (*view.window[0], *view.window[1])))

    def scene(self, axes: Axes, trial: Trial, view: View | None, row: int) -> list[Artist]:
        """Draws the world at that row of the trial, and returns the artists that it added."""
        world, (x, t), before = trial.world, trial.moment(row), set(_contents(axes))
        if view is None or (world.has_drawing and view.coordinates == tuple(world.map_coordinates[:2])):
            world.draw(trial.number, axes, x, t)
            axes.autoscale_view() if view is None else axes.set(xlim=view.window[0], ylim=view.window[1], aspect=1)
        else:
            shapes = [each.outline() for each in Slice(world, trial.number, view, x, t).regions(FINE)]
            names = "obstacle" if view.hidden is None else "obstacle's silhouette", "goal"
            styles = _OBSTACLE if view.hidden is None else _OBSTACLE | {"facecolor": "0.82"}, _GOAL
            for name, shape, style in zip(names, shapes, styles, strict=True):
                self._add(axes, name, shape, style)
        return [each for each in _contents(axes) if each not in before]

    def swept_scene(self, axes: Axes, trial: Trial, others: Sequence[Trial], view: View) -> None:
        """Draws moving obstacles for many paths: what always blocks, and in a paler shade what does at some time."""
        moments = list(map(trial.moment, spread_rows(trial, _SWEPT_MOMENTS)))
        # Obstacles that are part of the state move differently in each trial.
        moments += [each.moment(each.last) for each in others if each.ending == "collision"][:_SWEPT_MOMENTS]
        regions = [Slice(trial.world, trial.number, view, *each).regions(FINE // 2) for each in moments]
        blocked, goals = ([each for each in kind if not each.inside.all()] for kind in zip(*regions, strict=True))
        for name, own, style in (("obstacle", blocked, _OBSTACLE), ("goal", goals, _GOAL)):
            if own:
                ever, always = combined(np.any, own), combined(np.all, own)
                if (ever.inside != always.inside).any():
                    pale = {"facecolor": style["facecolor"], "alpha": 0.35, "linewidth": 0}
                    self._add(axes, f"{name} at some time", ever.outline(), pale)
                self._add(axes, name, always.outline(), style)

    def _add(self, axes: Axes, name: str, shape: Path | None, style: dict[str, Any]) -> None:
        if shape is not None:
            axes.add_artist(PathPatch(shape, label=name, **style))
            self.legend[name] = Patch(**style)

    def reference(self, axes: Axes, trial: Trial, view: View) -> None:
        if found := reference_of(trial):
            places = found[1][:, list(view.coordinates)]
            if np.ptp(places, axis=0).max() > 0.01 * np.ptp(view.window[0]):
                (self.legend["reference"],) = axes.plot(*places.T, **REFERENCE)
            else:
                (self.legend["target"],) = axes.plot(*places[0], "+", color="black", markersize=9, zorder=6)

    def aim(self, axes: Axes, trial: Trial, view: View, row: int) -> list[Line2D]:
        """Marks where a moving reference is at that row, and returns the artists that it added."""
        if "reference" not in self.legend or not (found := reference_of(trial)):
            return []
        place = [np.interp(trial.times[row], found[0], found[1][:, i]) for i in view.coordinates]
        return axes.plot(*place, "+", color="black", markersize=9, zorder=6)

    def starts(self, axes: Axes, places: np.ndarray) -> None:
        style: dict[str, Any] = {"marker": "o", "color": "black", "markerfacecolor": "white", "linestyle": ""}
        places = np.unique(places, axis=0)
        axes.plot(*places.T, markersize=5 if len(places) < 10 else 2, markeredgewidth=0.8, zorder=6, **style)
        self.legend["start"] = Line2D([], [], markersize=5, **style)

    def add_noise(self, figure: Figure | SubFigure) -> None:
        """Shades the scenes by their noise, and adds a colour bar.

        Uniform noise is left out, since it would only tint the map.
        """
        if not any(_varies(std) for _, std, _ in self._fields):
            return
        scale = Normalize(*(end([end(std) for _, std, _ in self._fields]) for end in (np.min, np.max)))
        for axes, std, extent in self._fields:
            image = axes.imshow(std, _NOISE, scale, origin="lower", extent=extent, zorder=0)
        every, below = [axes for axes, *_ in self._fields], bar_goes_below(len(self._fields))
        side, shrink = ("bottom", 0.6) if below else ("right", 0.8 if len(every) <= 4 else 0.45)
        bar = figure.colorbar(image, ax=every, location=side, shrink=shrink, aspect=24, fraction=0.04, pad=0.02)
        bar.set_label(self._noise_label)
        bar.outline.set_linewidth(0.4)
        self._fields = []
