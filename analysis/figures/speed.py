"""Quality against the time of a control step."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mppilab.analysis.figures.estimates import drawable, groups, titled
from mppilab.analysis.figures.style import add_legend, described, look, panels, plain_log_ticks
from mppilab.analysis.text.table_layout import axis_columns, readable

_MOST_SERIES = 14
_MOST_NAMED = 24  # points of a panel
_SLOW_STEPS = {"step_q99": "|", "step_max": "x"}


def speed_figure(frame: pd.DataFrame, panel_dims: Sequence[str]) -> Figure:
    """Draws the frame of `timing`.

    Labels that are words tell the series apart, and numbers are written beside their points.
    """
    frame = readable(frame)
    varied = [dim for dim in axis_columns(frame) if dim not in panel_dims and frame[dim].nunique() > 1]
    words = [dim for dim in varied if not pd.api.types.is_numeric_dtype(frame[dim])]
    while len(groups(frame, words)) > _MOST_SERIES:
        words.pop()
    numbers, series = [dim for dim in varied if dim not in words], [labels for labels, _ in groups(frame, words)]
    parts, entries = groups(frame, panel_dims), {}
    figure, every_axes = panels(len(parts), (5.2, 3.8), across=2)
    unit = "control step" if frame.attrs.get("has_steps", True) else "trial"
    label = titled(figure, frame, "quality with {} intervals")
    for axes, (about, part) in zip(every_axes, parts, strict=True):
        for labels, rows in groups(part, words):
            style = look(series.index(labels))
            if len(numbers) != 1:  # a line joins the points only along a single numeric axis
                style["linestyle"] = ""
            time, fastest, slowest = 1e6 * rows[["step_seconds", "step_low", "step_high"]].to_numpy().T
            estimate, low, high = drawable(rows)
            axes.vlines(time, low, high, style["color"], linewidth=1)
            axes.hlines(estimate, fastest, slowest, style["color"], linewidth=1)
            (entries[described(labels)],) = axes.plot(time, estimate, markersize=5, linewidth=0.7, **style)
            axes.hlines(estimate, time, 1e6 * rows["step_max"], style["color"], linewidth=0.7, linestyle=":")
            for column, marker in _SLOW_STEPS.items():
                axes.scatter(1e6 * rows[column], estimate, 30, style["color"], marker=marker, linewidth=0.9)
            for row, place in zip(rows.to_dict("records"), zip(time, estimate, strict=True), strict=True):
                if numbers and len(part) <= _MOST_NAMED:
                    text = described({dim: row[dim] for dim in numbers}, 24)
                    axes.annotate(text, place, (4, 4), textcoords="offset points", fontsize=7, color=style["color"])
        ends = 1e6 * part["step_low"].min() / 1.6, 1e6 * part["step_max"].max() * 2
        axes.set(xscale="log", xlim=ends, xlabel=f"one {unit} on one core [µs]", ylabel=label, title=described(about))
        plain_log_ticks(axes.xaxis)
        axes.grid(alpha=0.3)
    marks = (Line2D([], [], color="grey", linestyle="", marker=marker) for marker in _SLOW_STEPS.values())
    add_legend(
        figure,
        (entries if words else {})
        | dict(zip(("99th percentile", f"slowest {unit.removeprefix('control ')}"), marks, strict=True)),
    )
    return figure
