"""Mean curves with their bands, the fixed controller's mismatch and the crossover."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mppilab.analysis.figures.style import add_legend, add_title, described, look, panels, plain_log_ticks, with_units
from mppilab.analysis.samples import PointData
from mppilab.analysis.stats.crossovers import Crossing
from mppilab.analysis.stats.curves import Band
from mppilab.analysis.text.rounding import plain_number
from mppilab.study.description import Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of, ticks_of
from mppilab.study.store.reader import Store

_MOST_LINES = 8
_MOST_DRAWN = 2000  # points of a curve


def draw_band(axes: Axes, x: np.ndarray, band: Band, series: int, scale: float = 1.0) -> Any:
    style, kept = look(series), np.unique(np.linspace(0, len(x) - 1, _MOST_DRAWN).astype(int))
    if band.n > 1:
        axes.fill_between(
            x[kept], scale * band.low[kept], scale * band.high[kept], color=style["color"], alpha=0.25, linewidth=0
        )
    style["marker"] = style["marker"] if len(x) == 1 else ""
    return axes.plot(x[kept], scale * band.mean[kept], linewidth=1.4, **style)[0]


def _mark_crossover(axes: Axes, data: PointData, variable: str, name: str, series: int) -> Any:
    threshold, colour = data.threshold(), look(series)["color"]
    step = Crossing(data.sums(variable), data.steps, threshold).estimate
    if np.isfinite(step):
        axes.plot(step, np.interp(step, data.steps, threshold), look(series)["marker"], color=colour, zorder=5)
    text = f"{name[:24]}: crossover {plain_number(step, data.horizon)}".removeprefix(": ")
    axes.text(
        0.98, 0.97 - 0.06 * series, text, transform=axes.transAxes, ha="right", va="top", color=colour, fontsize=8.5
    )
    return axes.plot(data.steps, threshold, color="0.4", linewidth=0.9)[0]


def curve_figure(
    store: Store, points: Sequence[Point], dims: Sequence[str], variable: str, confidence: float
) -> Figure:
    """Draws the points' mean curves.

    The last of `dims` gives the lines, and the rest the panels. A lone `environment` gives panels.
    """
    study, array = store.study, store.layout.variables[variable]
    dim, lines = array.dims[-1], [dim for dim in dims[-1:] if dim != "environment"]
    by_panel: dict[str, dict[str, Point]] = {}
    for point in points:
        labels = study.labels(point)
        panel = by_panel.setdefault(described({each: labels[each] for each in dims if each not in lines}), {})
        panel[described({each: labels[each] for each in lines})] = point
    series = list(dict.fromkeys(name for panel in by_panel.values() for name in panel))
    if len(series) > _MOST_LINES:
        raise InputError(f"{len(series)} curves cannot be told apart. Choose at most {_MOST_LINES} with --where.")
    crossed = {each.variables[0] for each in catalogue_of(study).bases.values() if each.threshold}
    figure, every = panels(len(by_panel), sharey=True)
    legend, guides, counts, notes, positive = {}, {}, [], [], True
    for axes, (title, panel) in zip(every, by_panel.items(), strict=True):
        for name, point in panel.items():
            data = PointData(store, point)
            band = data.band(variable, confidence)
            counts.append(band.n)
            notes.append(band.note if band.high.any() else "")
            positive &= bool((band.mean > 0).all())
            legend[name or "mean"] = draw_band(
                axes, ticks_of(study, point.settings, dim).values, band, series.index(name)
            )
            if variable in crossed and band.n:
                guide = _mark_crossover(axes, data, variable, name, series.index(name))
                guides["fixed controller's largest error"] = guide
            # Episodes that end early would move the drift to later episodes.
            if data.clock.drift and (dim == "step" or _runs_full_episodes(data)):
                span = np.divide(data.clock.drift, 1 if dim == "step" else data.clock.episode_steps)
                guides["field drifts"] = axes.axvspan(*span, color="0.9", zorder=0)
        axes.set(
            title=title,
            xlabel="index" if dim in study.found_sizes else dim,
            ylabel=with_units(variable, array.attributes["units"]),
        )
        axes.grid(alpha=0.3)
    if positive and dim == "step":
        every[0].set_yscale("log")
        every[0].set_ylim(top=every[0].get_ylim()[1] * 1.6 ** min(len(series), 4))
        plain_log_ticks(every[0].yaxis)
    count = f"{max(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"
    title = f"{described({'': study.name})}: means with simultaneous {100 * confidence:g}% bands, n = {count}"
    add_title(figure, title, notes)
    add_legend(figure, legend | guides)
    return figure


def _runs_full_episodes(data: PointData) -> bool:
    return bool(np.all(data.sums("steps").mean == data.clock.episode_steps))
