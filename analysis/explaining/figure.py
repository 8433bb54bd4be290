"""`explain`'s figure: for each point the draws' shares, and the metric against those that matter."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mppilab.analysis.explaining.effects import MOST_PROFILES, Explained, Profile
from mppilab.analysis.figures.style import (
    COLOURS,
    NARROW_WIDTH,
    add_legend,
    described,
    is_narrow,
    plain_log_ticks,
    point_names,
    set_title,
    with_units,
)
from mppilab.analysis.stats.boxes import Range
from mppilab.study.description import Study
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.text import one_line

MOST_POINTS = 6

_MOST_BARS = 8
_LOG_RATIO = 30  # a draw's largest value over its smallest, from which it may get a log scale
_BAND = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0}
_RULE = {"color": COLOURS[1], "alpha": 0.15, "linewidth": 0}
_IDLE = "0.7"


def _short(name: str, width: int = 20) -> str:
    return one_line(name) if len(name) <= width else f"…{one_line(name[1 - width :])}"


def _shares(axes: Axes, found: Explained) -> None:
    shown = sorted(found.effects, key=lambda each: not each.matters)[:_MOST_BARS]
    share, low, high = np.array([each.share[:3] for each in shown]).T
    colours = [COLOURS[0] if each.matters else _IDLE for each in shown]
    axes.barh(range(len(shown)), share, 0.7, color=colours, xerr=[share - low, high - share], error_kw={"lw": 0.8})
    axes.set_yticks(range(len(shown)), [_short(each.draw) for each in shown])
    others = f" ({len(shown)} of {len(found.effects)} draws)" if len(shown) < len(found.effects) else ""
    axes.set(xlim=(0, 1), ylim=(max(len(shown), 3) - 0.5, -0.5), xlabel=f"share of the variance{others}")


def _profile(axes: Axes, name: str, profile: Profile, ruled: Range | None) -> None:
    x, (mean, low, high) = profile.places, np.array([each[:3] for each in profile.means]).T
    if profile.is_choice:
        axes.errorbar(x, mean, [mean - low, high - mean], fmt="o", color=COLOURS[0], markersize=4, linewidth=1)
        axes.margins(x=0.15)
    else:
        axes.fill_between(x, low, high, **_BAND)  # type: ignore[arg-type]
        axes.plot(x, mean, ".-", color=COLOURS[0], linewidth=1.2, markersize=4)
    if profile.words:
        axes.set_xticks(x, [_short(each, 12) for each in profile.words], rotation=30 if len(x) > 3 else 0)
    elif x[0] > 0 and x[-1] > _LOG_RATIO * x[0] and np.median(x) < x[-1] / 4:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    if ruled:
        left, right = axes.get_xlim()
        axes.axvspan(max(ruled.low, left), min(ruled.high, right), **_RULE)  # type: ignore[arg-type]
        axes.set_xlim(left, right)
    axes.set_xlabel(_short(name, 30))
    axes.grid(alpha=0.3)


def _row(figure: SubFigure, found: Explained, metric: MetricSpec, title: str, shape: tuple[int, int]) -> None:
    figure.suptitle(title, fontsize=9.5, fontweight="bold", x=0.01, ha="left")
    if found.obstacle:
        return
    first, *others = figure.subplots(*shape, squeeze=False).flat
    _shares(first, found)
    ruled = found.rule.draws if found.rule else []
    shown = sorted(found.named, key=lambda name: name not in ruled)[:MOST_PROFILES]
    for position, (axes, name) in enumerate(zip(others, shown, strict=False)):
        if position:
            axes.sharey(others[0])
        _profile(axes, name, found.profiles[name], found.rule.ranges.get(name) if found.rule else None)
        if is_narrow() or not position:
            axes.set_ylabel(with_units(_short(metric.name, 28), metric.units))
    for axes in others[len(shown) :]:
        axes.set_axis_off()


def _heading(found: Explained) -> str:
    if found.rule and found.failure:
        return f"{found.rule.precision.estimate:.0%} {found.failure.verb} where {found.rule.text}"
    return found.obstacle or ("" if found.named else "no draw explains it")


def explanation_figure(study: Study, every: Sequence[Explained], metric: MetricSpec, confidence: float) -> Figure:
    """Draws a row of panels for each point. `study` has the labels to show."""
    counts = [1 + min(len(each.named), MOST_PROFILES) for each in every]
    shapes = [(count, 1) if is_narrow() else (1, max(counts)) for count in counts]
    width = NARROW_WIDTH if is_narrow() else max(2.7 * max(counts), 6)
    heights = [0.4 if each.obstacle else 2.1 * rows + 0.3 for each, (rows, _) in zip(every, shapes, strict=True)]
    figure = Figure(figsize=(width, sum(heights) + 0.8), layout="constrained")
    parts = figure.subfigures(len(every), height_ratios=heights, squeeze=False)[:, 0]
    names = point_names(study, [each.point for each in every], 200)
    for part, found, name, shape in zip(parts, every, names, shapes, strict=True):
        title = one_line(": ".join(filter(None, (name, _heading(found)))))
        _row(part, found, metric, textwrap.fill(title, int(11 * width)), shape)
    notes = dict.fromkeys(f"At one point or more: {each.note}." for each in every if each.note)
    set_title(figure, [f"{described({'': study.name}, 200)}: what each draw does to {metric.name}", *notes])
    entries = {}
    if any(each.named for each in every):
        entries[f"mean, with a pointwise {100 * confidence:g}% band"] = Patch(**_BAND), Line2D([], [], color=COLOURS[0])  # type: ignore[arg-type]
    if any(effect.p_adjusted > 0 and not effect.matters for each in every for effect in each.effects):
        entries["may be chance"] = (Patch(color=_IDLE),)  # type: ignore[assignment]
    if any(each.rule and each.rule.ranges for each in every):
        entries["within the rule"] = (Patch(**_RULE),)  # type: ignore[assignment, arg-type]
    add_legend(figure, entries)
    return figure
