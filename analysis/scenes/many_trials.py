"""`paths`' figure: many trials of each point, on one map, in small multiples, or as bands over time."""

import functools
import textwrap
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mppilab.analysis.figures.style import is_narrow
from mppilab.analysis.scenes import rendered, series
from mppilab.analysis.scenes.layout import Grid, finish, label_outer, page_width, scene_grid, stacked
from mppilab.analysis.scenes.maps import View, views
from mppilab.analysis.scenes.one_trial import OTHER_TIMES, draw_path, moment_text
from mppilab.analysis.scenes.stage import (
    ENDINGS,
    REFERENCE,
    Stage,
    appearance,
    obstacles_move,
    scene_moves,
    shows_noise,
)
from mppilab.analysis.scenes.trials import Trial
from mppilab.analysis.selection import label_counts
from mppilab.study.kinds.closed_loop.world import World

_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "timeout": ("at the time limit", {"marker": "s", "color": "#7B3F63", "markerfacecolor": "none", "markersize": 3}),
    "collision": ("collision", {"marker": "x", "color": "#7A1F00", "markersize": 3.5}),
    "diverged": ("last finite state", {"marker": "D", "color": "black", "markersize": 3}),
}
_ENDED = {
    "goal": "arrived",
    "finished": "finished",
    "timeout": "timed out",
    "collision": "crashed",
    "diverged": "diverged",
}
_DRAWINGS_COMPARED = 6
_BACKDROP_STRENGTH = 0.55  # paler than the paths
_FEWEST_IN_A_BAND = 10
_BAND = 10, 50, 90  # percentiles
_MOST_DRAWN = 1500  # states of a path over time


class Sample(NamedTuple):
    """The trials drawn of one point."""

    name: str
    trials: list[Trial]
    has_own_worlds: bool
    among: Mapping[str, int] | None = None  # all of its trials by outcome, if these are some kept ones


class _Block(NamedTuple):
    grid: Grid
    draw: Callable[[SubFigure, list[Axes]], None]


def has_own_worlds(world: World, trials: Sequence[int]) -> bool:
    """Whether the map differs between these trials."""
    if not (world.map_coordinates and world.is_random and len(trials)):
        return False
    first = world.start_and_target(trials[0])[0]
    view = views([world], first[None])[0]

    def looks(position: int) -> tuple[Any, ...]:
        x = world.start_and_target(trial := trials[position])[0].copy()
        x[world.map_coordinates] = first[world.map_coordinates]
        return appearance(world, trial, x, view, with_drawing=position < _DRAWINGS_COMPARED)

    usual = looks(0)
    return any((found := looks(position)) != usual[: len(found)] for position in range(1, len(trials)))


def tally(sample: Sample) -> str:
    counts, among = Counter(trial.ending for trial in sample.trials), Counter(sample.among or {})
    if among and not sample.trials[0].world.has_goal:
        among["finished"] = among.pop("timeout", 0)
    said = [
        f"{counts[each]:,} of {among[each]:,} that {words}" if among else f"{counts[each]:,} {words}"
        for each, words in _ENDED.items()
        if counts[each] or among[each]
    ]
    return ", ".join(said) or "no trial"


def _draw_bundle(
    stage: Stage, axes: Axes, trials: Sequence[Trial], lines: Sequence[np.ndarray], faint: float = 1
) -> None:
    """Draws the lines, coloured by outcome. They are in the order of the trials, so that no outcome covers another."""
    alpha, width = np.clip(faint * 4 / np.sqrt(len(trials)), 0.08, 0.9), 1.0 if len(trials) < 30 else 0.6
    colours = [ENDINGS[trial.ending][1] for trial in trials]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=width, alpha=alpha, zorder=3))
    for ending, (name, style) in _MARKS.items():
        if ends := [line[-1] for trial, line in zip(trials, lines, strict=True) if trial.ending == ending]:
            (stage.legend[name],) = axes.plot(*np.transpose(ends), zorder=5, linestyle="", markeredgewidth=0.8, **style)


def _views(samples: Sequence[Sample]) -> list[View]:
    trials = [trial for sample in samples for trial in sample.trials]
    return views([sample.trials[0].world for sample in samples], np.concatenate([each.path.states for each in trials]))


def _overlay_columns(samples: Sequence[Sample], panels: int) -> int:
    """The number of columns: one for each label of the last axis that varies, if those are few."""
    if is_narrow():
        return 1 if panels <= 6 else 2
    counts = [count for count in label_counts([each.trials[0].point for each in samples]) if count > 1]
    if counts and counts[-1] <= 4 and panels in range(counts[-1], 3 * counts[-1] + 1, counts[-1]):
        return counts[-1]
    return min(panels, 3 if panels <= 9 else 4)


def _overlays(stage: Stage, samples: Sequence[Sample], notes: dict[str, None]) -> _Block:
    alike: dict[Any, list[Sample]] = {}
    for sample in samples:
        world = sample.trials[0].world
        alike.setdefault((str(world.arena), tuple(world.map_coordinates)), []).append(sample)
    seen = {id(sample): shared for group in alike.values() for shared in [_views(group)] for sample in group}
    shots = [(sample, view) for level in (0, 1) for sample in samples for view in seen[id(sample)][level : level + 1]]
    count, shape = len(shots), max(view.shape for _, view in shots)
    columns = _overlay_columns(samples, count)
    has_bar = any(shows_noise(each.trials[0]) and not each.trials[0].world.draws_noise for each in samples)

    def draw(figure: SubFigure, every: list[Axes]) -> None:
        for axes, (sample, view) in zip(every, shots, strict=True):
            longest = max(sample.trials, key=lambda trial: trial.last)
            stage.frame(axes, longest, view, with_noise=not longest.world.draws_noise)
            if moves := obstacles_move(longest, view):
                stage.swept_scene(axes, longest, sample.trials, view)
            if longest.world.has_drawing or not moves:
                stage.scene(axes, longest, view, 0)
            if longest.world.has_drawing and scene_moves(longest, view):
                notes["The scene is drawn as it is at the start."] = None
            stage.reference(axes, longest, view)
            lines = [trial.path.states[: trial.last + 1, list(view.coordinates)] for trial in sample.trials]
            stage.starts(axes, np.array([line[0] for line in lines]))
            _draw_bundle(stage, axes, sample.trials, lines)
            counted = textwrap.fill(tally(sample), int(11.5 * width / columns) + 5)
            counted = tally(sample).replace(", ", "\n") if sample.among else counted
            axes.set_title(f"{sample.name}\n{counted}".strip(), fontsize=9)
        stage.add_noise(figure)
        label_outer(every, grid)

    width = page_width() if count > 1 or is_narrow() else 5.5
    return _Block(grid := scene_grid(count, columns, shape, width, 0.5, has_bar), draw)


def _over_scenes(stage: Stage, samples: Sequence[Sample], notes: dict[str, None]) -> _Block:
    """The robot's paths over a picture of its model, for points with the same states."""
    view = rendered.overview_of([trial for sample in samples for trial in sample.trials])
    columns, (width, height) = _overlay_columns(samples, len(samples)), np.ptp(view.window, axis=1)
    notes[f"The scene is seen from {'above' if view.up == 1 else 'the side'}, as its first trial begins."] = None
    pictures: dict[World, np.ndarray | None] = {}

    def draw(figure: SubFigure, every: list[Axes]) -> None:
        for axes, sample in zip(every, samples, strict=True):
            if (world := sample.trials[0].world) not in pictures:
                pictures[world] = rendered.backdrop(sample.trials[0], view)
            if (picture := pictures[world]) is not None:
                axes.imshow(picture, extent=tuple(view.window.ravel()), alpha=_BACKDROP_STRENGTH, zorder=0)
            axes.set(xlim=view.window[0], ylim=view.window[1], xlabel="x [m]", ylabel=f"{'xyz'[view.up]} [m]", aspect=1)
            for places in (each for trial in sample.trials for each in view.mocaps.get(trial, ())):
                style = REFERENCE if np.ptp(places, axis=0).any() else {"marker": "+", "color": "black", "linewidth": 0}
                (stage.legend["mocap body"],) = axes.plot(*places.T, **style | {"alpha": 0.6, "zorder": 2})
            stage.starts(axes, np.array([view.lines[trial][0] for trial in sample.trials]))
            _draw_bundle(stage, axes, sample.trials, [view.lines[trial] for trial in sample.trials])
            axes.set_title("\n".join([sample.name, *tally(sample).split(", ")]).strip(), fontsize=9)
        label_outer(every, grid)

    return _Block(grid := scene_grid(len(samples), columns, height / width, page_width(), 0.7), draw)


def _multiples(stage: Stage, sample: Sample, view: View, notes: dict[str, None]) -> _Block:
    count = len(sample.trials)
    columns = 2 if is_narrow() else 4 if view.shape < 0.8 or count <= 4 else 6
    columns = min(columns, max(count, 2))

    moves = [scene_moves(trial, view) for trial in sample.trials]

    def draw(figure: SubFigure, every: list[Axes]) -> None:
        figure.suptitle(
            f"{' '.join(sample.name.split())}: {tally(sample)}".removeprefix(": "),
            fontsize=9,
            weight="bold",
            wrap=True,
        )
        for axes, trial, moving in zip(every, sample.trials, moves, strict=True):
            row, (words, colour, _) = trial.closest if moving else trial.last, ENDINGS[trial.ending]
            stage.frame(axes, trial, view, row)
            stage.scene(axes, trial, view, row)
            stage.reference(axes, trial, view)
            stage.starts(axes, trial.path.states[:1, list(view.coordinates)])
            draw_path(axes, trial, view, row, {"color": colour}, moving, 0.75)
            if moving:
                axes.plot(*trial.path.states[row:, list(view.coordinates)].T, color=colour, **OTHER_TIMES)
                notes[
                    "Each scene is drawn at the crash or the closest approach. The path at other times is dotted."
                ] = None
            axes.set_title(
                f"trial {trial.number} {words}" + (f"\nseen at {moment_text(trial, row)}" if moving else ""),
                fontsize=8,
                pad=2,
            )
            axes.tick_params(labelsize=7, length=2)
            for axis in (axes.xaxis, axes.yaxis):
                axis.label.set_fontsize(8)
        stage.add_noise(figure)
        label_outer(every, grid)

    grid = scene_grid(
        count, columns, view.shape, page_width(), 0.38 if any(moves) else 0.26, shows_noise(sample.trials[0])
    )
    return _Block(grid := grid._replace(margin=grid.margin + 0.15), draw)


def _draw_bands(stage: Stage, axes: Axes, trials: Sequence[Trial], column: int) -> None:
    """Draws one state over time, with a band for each outcome over the trials that are still running."""
    values = [series.Panel("", "states", [column]).values(trial)[: trial.last + 1, 0] for trial in trials]
    stride = -(-max(map(len, values)) // _MOST_DRAWN)
    kept = [np.union1d(np.arange(0, len(each), stride), len(each) - 1) for each in values]
    lines = [np.column_stack([t.times[rows], each[rows]]) for t, each, rows in zip(trials, values, kept, strict=True)]
    _draw_bundle(stage, axes, trials, lines, 0.4 if len(trials) >= _FEWEST_IN_A_BAND else 1)
    for ending, (_, colour, _) in ENDINGS.items():
        own = sorted((each for trial, each in zip(trials, values, strict=True) if trial.ending == ending), key=len)
        if len(own) >= _FEWEST_IN_A_BAND:
            steps = np.arange(0, len(own[-_FEWEST_IN_A_BAND]), stride)
            running = np.array(
                [np.pad(each, (0, len(own[-1]) - len(each)), constant_values=np.nan)[steps] for each in own]
            )
            low, middle, high = _percentiles(running)
            axes.fill_between(steps * trials[0].world.dt, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
            axes.plot(steps * trials[0].world.dt, middle, color=colour, linewidth=1.3, zorder=4)
            stage.legend["median and 10% to 90% of those still running"] = (
                Patch(color="0.8"),
                Line2D([], [], color="0.3"),
            )
    axes.autoscale_view()


def _percentiles(values: np.ndarray) -> np.ndarray:
    """The band's percentiles of each column, without its NaNs.

    NumPy's own is slow, since it takes the columns one at a time.
    """
    ordered, places = np.sort(values, axis=0), np.outer(_BAND, np.isfinite(values).sum(axis=0) - 1) / 100
    below, above = (np.take_along_axis(ordered, end(places).astype(int), axis=0) for end in (np.floor, np.ceil))
    return below + (places % 1) * (above - below)


def _bands(stage: Stage, samples: Sequence[Sample], states: Sequence[int]) -> _Block:
    """A block of bands with a column for each point and a row for each state. A lone point's states fill the rows."""
    world, is_lone = samples[0].trials[0].world, len(samples) == 1
    columns = min(len(states), 2 if is_narrow() or len(states) == 4 else 4) if is_lone else len(samples)
    cells = [(state, sample) for state in states for sample in samples]

    def draw(figure: SubFigure, every: list[Axes]) -> None:
        everyone = [trial for sample in samples for trial in sample.trials]
        until = max(trial.times[-1] for trial in everyone) or 1
        for i, (axes, (state, sample)) in enumerate(zip(every, cells, strict=True)):
            if i % len(samples):
                axes.sharey(every[i - 1])
            _draw_bands(stage, axes, sample.trials, state)
            series.dress(axes, world.state_names[state] if is_lone else "")
            axes.set(xlim=(0, 1.02 * until), xlabel=series.clock_label(world))
            if not is_lone:
                axes.set_ylabel(textwrap.fill(world.state_names[state], 16), fontsize=9)
            if i < len(samples) and not is_lone:
                fill = functools.partial(textwrap.fill, width=int(12 * page_width() / max(columns, 2)) - 4)
                axes.set_title(f"{fill(sample.name)}\n{fill(tally(sample))}", fontsize=9)
        for axes, state in zip(every[:: len(samples)], states, strict=True):
            series.tame_divergence(axes, series.Panel("", "states", [state]), everyone)
        if is_lone:
            figure.suptitle(f"{samples[0].name}: {tally(samples[0])}".removeprefix(": "), fontsize=9.5, wrap=True)
        label_outer(every, grid)

    return _Block(grid := Grid(len(cells), columns, 1.5 if len(cells) <= 4 * columns else 1.15, 0.9), draw)


def paths_figure(
    samples: Sequence[Sample], title: Sequence[str], states: Sequence[str | int] | None, most_bands: int
) -> Figure:
    """Draws the samples' paths: on a map where there is one, and else as bands over time.

    Naming `states` asks for their bands in any case.
    """
    stage, notes, blocks = Stage(), dict[str, None](), []
    for ending in (each for each in ENDINGS if any(t.ending == each for sample in samples for t in sample.trials)):
        stage.legend[ENDINGS[ending][0]] = Line2D([], [], color=ENDINGS[ending][1])
    mapped = [sample for sample in samples if sample.trials[0].world.map_coordinates and not states]
    if shared := [sample for sample in mapped if not sample.has_own_worlds]:
        blocks.append(_overlays(stage, shared, notes))
    blocks += [_multiples(stage, sample, _views([sample])[0], notes) for sample in mapped if sample.has_own_worlds]
    systems: dict[tuple[str, ...], list[Sample]] = {}
    for sample in (each for each in samples if each not in mapped):
        systems.setdefault(tuple(sample.trials[0].world.state_names), []).append(sample)
    for names, group in systems.items():
        if not states and all(sample.trials[0].world.is_rendered for sample in group):
            blocks.append(_over_scenes(stage, group, notes))
        shown = series.find_states(group[0].trials[0].world, states) if states else list(range(len(names)))
        if len(shown) > (most := max(most_bands // len(group), 1)):
            notes[f"These are the first {most} of {len(shown)} states; --state chooses others."] = None
        across = 2 if is_narrow() else 4 if len(group) in (7, 8) else 6
        blocks += [_bands(stage, group[i : i + across], shown[:most]) for i in range(0, len(group), across)]
    is_one_map = len(blocks) == 1 and shared and blocks[0].grid.panels == 1 and not is_narrow()
    figure, parts = stacked([block.grid for block in blocks], 5.5 if is_one_map else page_width())
    for block, part in zip(blocks, parts, strict=True):
        block.draw(part, block.grid.fill(part))
    finish(figure, [*title, *notes], stage.legend)
    return figure
