"""One trial's path over its obstacles and noise field, as a picture or an animation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mppilab.analysis.figures.style import COLOURS, add_legend, look, styled, with_units
from mppilab.analysis.output_files import Out, replacing
from mppilab.study.trials.replayed_path import Retraced
from mppilab.study.trials.true_noise import Truth

_MOST_NAMED = 8  # states
_UNNAMED: dict[str, Any] = {"color": "0.8", "linewidth": 0.6, "zorder": 1}
_MOST_FRAMES = 80
_NOISE_COLOURS = LinearSegmentedColormap.from_list("noise", ["#FFFFFF", "#56B4E9"])
_OBSTACLE = "0.35"

Draw = Callable[[Axes, np.ndarray, int], None]  # a system's own scene, at a state and its step


def _scene(figure: Figure, axes: Axes, trial: Retraced, truth: Truth, step: int, masks: bool) -> None:
    grid, field = truth.grid, truth.at(step)
    std = np.sqrt(np.trace(field, axis1=1, axis2=2) / field.shape[-1]).reshape(grid.shape)
    if std.ndim == 3:  # the slice that the trial ended in
        ended = trial.states[np.isfinite(trial.states).all(axis=1)][-1]
        std = std[:, :, int(replace(grid, shape=(1, 1, grid.shape[2])).cell(ended))]
        axes.set_title(f"obstacles and noise at {trial.names[grid.coordinates[2]]} = {ended[grid.coordinates[2]]:.2f}")
    extent = (*grid.arena[0], *grid.arena[1])
    image = axes.imshow(
        std.T, _NOISE_COLOURS, origin="lower", extent=extent, vmin=0, vmax=std.max() or 1, aspect="auto"
    )
    figure.colorbar(image, ax=axes, label=with_units("noise std", "disturbance unit"), shrink=0.8)
    x, y = (np.linspace(low, high, len(trial.blocked)) for low, high in trial.window)
    for mask, colour in ((trial.blocked, _OBSTACLE), (trial.goal, COLOURS[2])):
        if mask.any() and masks:
            axes.contourf(x, y, mask.T, [0.5, 1.5], colors=[colour], alpha=0.85)
    axes.set(
        xlim=trial.window[0],
        ylim=trial.window[1],
        xlabel=trial.names[grid.coordinates[0]],
        ylabel=trial.names[grid.coordinates[1]],
    )
    width, height = np.ptp(trial.window, axis=1)
    axes.set_box_aspect(height / width if 0.4 < height / width < 2.5 else 1)


def path_figure(
    trial: Retraced, truth: Truth, title: str, first_step: int, draw: Draw | None = None
) -> tuple[Figure, Callable[[int], None]]:
    """The figure, and a function that shows it only up to one of the states."""
    coordinates = list(truth.grid.coordinates[:2])
    panels = 2 if draw else len(coordinates)
    figure = Figure(figsize=(10 if panels == 2 else 6.5, 4.9), layout="constrained")
    *scenes, history = figure.subplots(1, panels, squeeze=False)[0]
    lines = [
        history.plot(trial.steps, values, **(look(i) | {"marker": ""} if i < _MOST_NAMED else _UNNAMED))[0]
        for i, values in enumerate(trial.states.T)
    ]
    history.set(xlabel="step", ylabel="state")
    history.grid(alpha=0.3)
    history.legend(lines[:_MOST_NAMED], trial.names[:_MOST_NAMED], ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.suptitle(title, fontsize=10)
    moving = [(line, trial.steps, values) for line, values in zip(lines, trial.states.T, strict=True)]
    head = None
    for axes in scenes[: len(coordinates) - 1]:
        _scene(figure, axes, trial, truth, first_step + trial.steps[-1], not draw)
        x, y = trial.states[:, coordinates].T
        (path,), (start,) = (
            axes.plot(x, y, color=COLOURS[1], linewidth=1.6, zorder=3),
            axes.plot(x[0], y[0], "o", color="black", zorder=3),
        )
        (head,) = axes.plot(x[-1], y[-1], "X", color=COLOURS[1], markeredgecolor="black", markersize=9, zorder=3)
        moving.append((path, x, y))
        areas = {"body collides": (trial.blocked, _OBSTACLE), "goal": (trial.goal, COLOURS[2])}
        shown = {name: Patch(color=colour) for name, (mask, colour) in areas.items() if mask.any() and not draw}
        add_legend(figure, {"start": start, "path": path, "end": head, **shown}, 5)

    own: list[Artist] = []

    def draw_own(state: int) -> None:
        if draw:
            while own:
                own.pop().remove()
            before = set(scenes[0].get_children())
            draw(scenes[0], trial.states[state], int(trial.steps[state]))
            own.extend(each for each in scenes[0].get_children() if each not in before)

    draw_own(-1)

    def show_until(state: int) -> None:
        draw_own(state)
        for line, across, up in moving:
            line.set_data(across[: state + 1], up[: state + 1])
        if head is not None:
            head.set_data(*trial.states[state, coordinates][:, None])

    return figure, show_until


def save_animation(figure: Figure, show_until: Callable[[int], None], states: int, out: Out) -> None:
    frames = np.unique(np.linspace(0, states - 1, _MOST_FRAMES).astype(int))
    writer = PillowWriter(fps=12)
    with styled(), replacing(out) as path, writer.saving(figure, path, dpi=80):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for state in (*frames, *[states - 1] * 12):
            show_until(state)
            writer.grab_frame()
