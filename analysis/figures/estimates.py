"""One metric over a sweep: intervals for labels, a line over a number, a heat map over two."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from mppilab.analysis.figures.style import (
    COLOUR_MAP,
    NARROW_WIDTH,
    ShownFigure,
    add_legend,
    add_title,
    described,
    is_narrow,
    look,
    panels,
    plain_log_ticks,
    with_units,
)
from mppilab.analysis.text.rounding import with_interval
from mppilab.analysis.text.table_layout import label_text
from mppilab.study.errors import InputError

_MOST_ROWS = 80
_MOST_LINES = 14
_MOST_WRITTEN = 8  # cells along a side
_WIDEST_MAP = 7.5  # inches
_CELL_FONT = 7  # points
_LETTER = 0.6 / 72  # the width of a digit, in inches a point


def groups(frame: pd.DataFrame, dims: Sequence[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    if not dims:
        return [({}, frame)]
    return [(dict(zip(dims, key, strict=True)), part) for key, part in frame.groupby(list(dims), sort=False)]


def titled(figure: Figure, frame: pd.DataFrame, shown: str) -> str:
    """Gives the figure its title, and returns the label of the metric's axis."""
    metric, fewest, most = frame["metric"].iloc[0], frame["n"].min(), frame["n"].max()
    count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    level = f"{100 * frame.attrs['confidence']:g}%"
    add_title(figure, f"{described({'': frame.attrs['name']})}: {shown.format(level)}, n = {count}", frame["note"])
    return with_units(metric, frame.attrs["units"][metric])


def drawable(frame: pd.DataFrame) -> np.ndarray:
    """The estimates, lows and highs as (3, rows). A time beyond the horizon is drawn at the horizon."""
    values = frame[["estimate", "low", "high"]].to_numpy(float).T
    values = np.where(values == np.inf, frame["censored_at"].to_numpy(float), values)
    return np.where(np.isfinite(values), values, np.nan)


def interval_figure(frame: pd.DataFrame, dims: Sequence[str]) -> Figure:
    if len(frame) > _MOST_ROWS:
        raise InputError(f"{len(frame)} intervals do not fit one figure. Choose at most {_MOST_ROWS} with --where.")
    figure = ShownFigure(
        figsize=(NARROW_WIDTH if is_narrow() else 7.2, 1.3 + (0.42 if is_narrow() else 0.36) * len(frame)),
        layout="constrained",
    )
    axes = figure.subplots()
    series = list(dict.fromkeys(frame[dims[-1]])) if dims else []
    for row, (record, (estimate, low, high)) in enumerate(
        zip(frame.to_dict("records"), drawable(frame).T, strict=True)
    ):
        style = look(series.index(record[dims[-1]]) if dims else 0)
        axes.hlines(row, low, high, style["color"], linewidth=2)
        axes.plot(
            estimate, row, ">" if record["estimate"] == np.inf else style["marker"], color=style["color"], markersize=5
        )
        text = with_interval(record["estimate"], record["low"], record["high"], record["censored_at"])
        if is_narrow():
            axes.annotate(text, (1, row - 0.2), xycoords=("axes fraction", "data"), ha="right", fontsize=8.5)
        else:
            axes.annotate(text, (1.02, row), xycoords=("axes fraction", "data"), va="center", fontsize=8.5)
    axes.set_yticks(
        range(len(frame)),
        [described({dim: row[dim] for dim in dims}, 16 if is_narrow() else 34) for row in frame.to_dict("records")],
    )
    axes.set(
        ylim=(len(frame) - 0.5, -0.7 if is_narrow() else -0.5),
        xlabel=titled(figure, frame, "estimates with {} intervals"),
    )
    axes.grid(axis="x", alpha=0.3)
    return figure


def _spread_by_ratio(values: np.ndarray) -> bool:
    return values.min() > 0 and values.max() / values.min() >= 16 and np.median(values) < 0.7 * values.mean()


def _line(axes: Axes, part: pd.DataFrame, along: str, series: int) -> Any:
    part, style = part.sort_values(along), look(series)
    x, (estimate, low, high) = part[along].to_numpy(float), drawable(part)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    for where, horizon in part.loc[part["estimate"] == np.inf, [along, "censored_at"]].to_numpy():
        axes.annotate(
            f"> {horizon:.10g}", (where, horizon), (0, 5), textcoords="offset points", ha="center", fontsize=8
        )
    return axes.plot(x, estimate, markersize=4 if len(x) <= 30 else 0, **style)[0]


def line_figure(frame: pd.DataFrame, along: str, others: Sequence[str]) -> Figure:
    """Draws the metric over a numeric axis. The last of the other axes gives the lines, and the rest the panels."""
    parts, legend = groups(frame, others[:-1]), {}
    series = [described(labels) for labels, _ in groups(frame, others[-1:])]
    if len(series) > _MOST_LINES:
        raise InputError(f"{len(series)} lines cannot be told apart. Choose at most {_MOST_LINES} with --where.")
    figure, every = panels(len(parts), sharey=True)
    label = titled(figure, frame, "estimates with pointwise {} bands")
    for axes, (labels, part) in zip(every, parts, strict=True):
        for name, line in groups(part, others[-1:]):
            legend[described(name)] = _line(axes, line, along, series.index(described(name)))
        axes.set(title=described(labels), xlabel=along, ylabel=label)
        axes.grid(alpha=0.3)
        if _spread_by_ratio(np.unique(frame[along].to_numpy(float))):
            axes.set_xscale("log")
            plain_log_ticks(axes.xaxis)
    add_legend(figure, legend if others else {})
    return figure


def _cell_text(record: dict[Any, Any]) -> list[str]:
    """The estimate, and its interval on a line of its own."""
    text = with_interval(record["estimate"], record["low"], record["high"], record["censored_at"])
    return text.replace(" [", "\n[").split("\n")


def _cell_ticks(axis: Axis, values: Sequence[Any], inches: float) -> None:
    """Labels an axis of the heat map with as many of its values as fit in that many inches."""
    texts = [label_text(value) for value in values]
    for digits in (3, 4, 6):
        if max(map(len, texts)) > 5 and len(
            set(rounded := [f"{float(f'{v:.{digits}g}'):.10g}" for v in values])
        ) == len(texts):
            texts = rounded
            break
    room = (max(map(len, texts)) + 2) * _LETTER * 9.5 if axis.axis_name == "x" else 0.22  # type: ignore[attr-defined]
    stride = math.ceil(room * len(texts) / inches)
    axis.set_ticks(range(0, len(texts), stride), texts[::stride])


def heat_map(frame: pd.DataFrame, across: str, up: str, others: Sequence[str]) -> Figure:
    parts, estimates = groups(frame, others), drawable(frame)[0]
    low, high = (np.nanmin(estimates), np.nanmax(estimates)) if np.isfinite(estimates).any() else (0, 1)
    columns, rows = (sorted(set(frame[dim])) for dim in (across, up))
    widest = max(len(line) for record in frame.to_dict("records") for line in _cell_text(record))
    needed, room = len(columns) * (widest + 1) * _LETTER * _CELL_FONT, 2.5 if is_narrow() else _WIDEST_MAP
    written = max(len(rows), len(columns)) <= _MOST_WRITTEN and needed <= room
    width = room if is_narrow() else max(needed if written else 0, 3.2)
    figure, every = panels(len(parts), (width + 1.6, 3.8), 3 if width < 4 else 2)
    for axes, (labels, part) in zip(every, parts, strict=True):
        grid = np.full((len(rows), len(columns)), np.nan)
        for record, value in zip(part.to_dict("records"), drawable(part)[0], strict=True):
            grid[row := rows.index(record[up]), column := columns.index(record[across])] = value
            if written and np.isfinite(value):
                text, colour = "\n".join(_cell_text(record)), "white" if value <= (low + high) / 2 else "black"
                axes.text(column, row, text, ha="center", va="center", fontsize=_CELL_FONT, color=colour)
            elif record["estimate"] == np.inf:
                axes.text(column, row, ">", ha="center", va="center", fontsize=7)
        image = axes.imshow(grid, COLOUR_MAP, origin="lower", aspect="auto", vmin=low, vmax=high)
        _cell_ticks(axes.xaxis, columns, width)
        _cell_ticks(axes.yaxis, rows, 3.0)
        axes.set(title=described(labels), xlabel=across, ylabel=up)
    figure.colorbar(
        image, ax=every, label=titled(figure, frame, "estimates and {} intervals" if written else "estimates")
    )
    return figure
