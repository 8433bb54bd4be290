"""How the tuned metric depends on each key: a row of panels for each point, and a mark for each candidate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from mppilab.analysis.figures.style import COLOURS, ShownFigure, add_legend, described, plain_log_ticks, with_units
from mppilab.analysis.tuning import short_key, tuned_points
from mppilab.study.description import Choice, Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.labels import for_reading, spelled
from mppilab.study.tuning.space import Range, ranges_of

MOST_POINTS = 8

_ACROSS = 5  # panels
_LOG_RATIO = 10  # the largest estimate over the smallest, from which they get a log scale
_MARKS: dict[str, dict[str, Any]] = {
    "a candidate, larger for more trials": {"marker": "o", "color": COLOURS[0], "alpha": 0.5, "linewidth": 0},
    "some trials had no value": {"marker": "o", "color": COLOURS[0], "facecolor": "none", "linewidth": 0.7},
    "no estimate": {"marker": "x", "color": "grey", "linewidth": 0.8},
    "chosen": {"marker": "*", "color": COLOURS[1], "linewidth": 0},
}


def _kinds(choice: Choice) -> np.ndarray:
    """Each candidate's position in _MARKS."""
    kinds = np.array([2 if each.estimate is None else int(each.lacking > 0) for each in choice.candidates])
    kinds[choice.chosen] = 3
    return kinds


def _panel(axes: Axes, choice: Choice, of: Range, worst: float) -> None:
    """Draws the candidates' estimates against one key.

    `worst` is the height, as a share of the panel, for candidates without an estimate.
    """
    values = [each.values[of.key] for each in choice.candidates]
    across = np.array([of.values.index(each) for each in values] if of.is_listed else values, float)
    estimates = np.array([each.estimate for each in choice.candidates], float)
    trials, kinds = np.array([each.trials for each in choice.candidates]), _kinds(choice)
    sizes = np.where(kinds == 3, 150, 50 * np.sqrt(trials / trials.max()))
    for kind, style in enumerate(_MARKS.values()):
        shown, lacking = ((kinds == kind) & each for each in (np.isfinite(estimates), np.isnan(estimates)))
        axes.scatter(across[shown], estimates[shown], sizes[shown], **style)
        heights = np.full(lacking.sum(), worst)
        axes.scatter(across[lacking], heights, 2 * sizes[lacking], transform=axes.get_xaxis_transform(), **style)
    if of.is_listed:
        axes.set_xticks(range(len(of.values)), [described({"": spelled(each)}, 12) for each in of.values])
        axes.set_xlim(-0.5, len(of.values) - 0.5)
    else:
        low, high = of.values
        margin = (high / low) ** 0.04 if of.kind == "log" else 0.04 * (high - low)
        axes.set(
            xscale=of.kind, xlim=(low / margin, high * margin) if of.kind == "log" else (low - margin, high + margin)
        )
        if of.kind == "log":
            plain_log_ticks(axes.xaxis)
            axes.xaxis.get_major_locator().set_params(numticks=5, subs=(1,) if high / low > 30 else (1, 2, 5))  # type: ignore[call-arg]
    axes.set_xlabel(f"{short_key(of.key)}: {described({'': spelled(choice.best.values[of.key])}, 24)}")
    axes.grid(alpha=0.3)


def _row(figure: SubFigure, study: Study, point: Point, across: int) -> None:
    assert point.choice is not None
    ranges, tune = ranges_of(point.settings), point.settings.tuning
    grid = figure.subplots(-(-len(ranges) // across), across, sharey=True, squeeze=False)
    estimates = [each.estimate for each in point.choice.candidates if each.estimate is not None]
    is_log = tune.direction == "min" and len(estimates) > 0 and 0 < _LOG_RATIO * min(estimates) < max(estimates)
    for axes, each in zip(grid.flat, ranges, strict=False):
        axes.set_yscale("log" if is_log else "linear")
        _panel(axes, point.choice, each, 0.97 if tune.direction == "min" else 0.03)
    for axes in grid.flat[len(ranges) :]:
        axes.set_axis_off()
    for axes in grid[:, 0]:
        axes.set_ylabel(with_units(tune.metric, catalogue_of(study).find(tune.metric).units))
        if is_log:
            plain_log_ticks(axes.yaxis)
    figure.suptitle(described(study.labels(point), 90), fontsize=10, fontweight="bold", x=0.01, ha="left")


def tuning_figure(study: Study, points: Sequence[Point]) -> Figure:
    if len(tuned := tuned_points(study, points)) > MOST_POINTS:
        raise InputError(f"{len(tuned)} tuned points do not fit one figure. Choose at most {MOST_POINTS} with --where.")
    counts = [len(ranges_of(point.settings)) for point in tuned]
    across = min(max(counts), _ACROSS)
    heights = [-(-count // across) for count in counts]
    figure = ShownFigure(figsize=(max(2.3 * across, 7), 2.2 * sum(heights) + 0.9), layout="constrained")
    rows = figure.subfigures(len(tuned), height_ratios=heights, squeeze=False)[:, 0]
    for row, point in zip(rows, tuned, strict=True):
        _row(row, for_reading(study), point, across)
    figure.suptitle(f"{described({'': study.name})}: the tuning's candidates. The other keys vary too.", fontsize=10)
    used = {kind for point in tuned if point.choice for kind in _kinds(point.choice).tolist()}
    entries = {
        name: Line2D(
            [],
            [],
            ls="",
            marker=style["marker"],
            color=style["color"],
            mfc=style.get("facecolor"),
            alpha=style.get("alpha"),
        )
        for kind, (name, style) in enumerate(_MARKS.items())
        if kind in used
    }
    add_legend(figure, entries)
    return figure
