"""Grids of panels, stacked into one figure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mppilab.analysis.figures.style import NARROW_WIDTH, add_legend, is_narrow, set_title

_GAP = 0.12  # inches around the title and the legend


class Grid(NamedTuple):
    panels: int
    columns: int
    panel_height: float  # inches, as is the margin
    margin: float = 0.5

    @property
    def rows(self) -> int:
        return math.ceil(self.panels / self.columns)

    @property
    def height(self) -> float:
        return self.rows * self.panel_height + self.margin

    def fill(self, figure: SubFigure) -> list[Axes]:
        places = figure.add_gridspec(self.rows, self.columns)
        return [figure.add_subplot(places[divmod(i, self.columns)]) for i in range(self.panels)]

    def is_lowest(self, panel: int) -> bool:
        return panel + self.columns >= self.panels


def page_width() -> float:
    return NARROW_WIDTH if is_narrow() else 9.0


def scene_grid(
    count: int, columns: int, shape: float, width: float, heading: float = 0.3, has_bar: bool = False
) -> Grid:
    """A grid of scenes whose height is `shape` times their width, with room for headings and a colour bar."""
    is_below = has_bar and bar_goes_below(count)
    bar_width = 0.75 if has_bar and not is_below else 0
    inner = (width - 0.5 - bar_width) / columns - 0.12
    height = min(inner * min(max(shape, 0.2), 1.6), 4.2 if width < 6 else 3.5)
    return Grid(count, columns, height + heading, 1.1 if is_below else 0.5)


def bar_goes_below(scenes: int) -> bool:
    return is_narrow() or scenes == 1


def stacked(grids: Sequence[Grid], width: float) -> tuple[Figure, list[SubFigure]]:
    figure = Figure(figsize=(width, sum(each.height for each in grids)), layout="constrained")
    return figure, list(
        figure.subfigures(len(grids), squeeze=False, height_ratios=[each.height for each in grids]).flat
    )


def side_by_side(grids: Sequence[Grid], widths: Sequence[float]) -> tuple[Figure, list[SubFigure]]:
    figure = Figure(figsize=(sum(widths), max(each.height for each in grids)), layout="constrained")
    return figure, list(figure.subfigures(1, len(grids), squeeze=False, width_ratios=widths).flat)


def finish(figure: Figure, title: Sequence[str], legend: Mapping[str, Any]) -> None:
    """Adds the title and the legend, grows the figure by their heights, and fixes its panels in their places."""
    inner, canvas = figure.get_figheight(), FigureCanvasAgg(figure)
    heading = set_title(figure, title)
    add_legend(figure, legend, 8, "lower center")
    head, foot = (
        _GAP + sum(each.get_window_extent(canvas.get_renderer()).height for each in artists) / figure.dpi
        for artists in ([heading], figure.legends)
    )
    for artist in (heading, *figure.legends):
        artist.set_in_layout(False)
    figure.set_figheight(height := inner + head + foot)
    heading.set_y(1 - _GAP / 2 / height)
    # Matplotlib's layout takes the slack around axes of a fixed shape for room, and then lets their labels overlap.
    shaped = {axes: axes.get_aspect() for axes in figure.axes if axes.get_aspect() != "auto"}
    for axes in shaped:
        axes.set_aspect("auto")
    ConstrainedLayoutEngine(rect=(0, foot / height, 1, inner / height)).execute(figure)
    figure.set_layout_engine("none")
    for axes, aspect in shaped.items():
        axes.set_aspect(aspect)


def label_outer(every: Sequence[Axes], grid: Grid) -> None:
    """Leaves out the labels that the panel to the left or below already has."""

    def repeats(panel: int, other: int, axis: str) -> bool:
        first, second = (
            (getattr(each, f"get_{axis}lim")(), getattr(each, f"get_{axis}label")())
            for each in (every[panel], every[other])
        )
        return first == second

    same_y = [i for i in range(grid.panels) if i % grid.columns and repeats(i, i - 1, "y")]
    same_x = [i for i in range(grid.panels) if not grid.is_lowest(i) and repeats(i, i + grid.columns, "x")]
    for i in same_y:
        every[i].set_ylabel("")
        every[i].tick_params(labelleft=False)
    for i in same_x:
        every[i].set_xlabel("")
        every[i].tick_params(labelbottom=False)
