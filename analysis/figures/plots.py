"""`plot`: the figure that fits a sweep."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mppilab.analysis.bands import curve_variable
from mppilab.analysis.figures.cells import cell_figure
from mppilab.analysis.figures.curves import curve_figure
from mppilab.analysis.figures.estimates import heat_map, interval_figure, line_figure
from mppilab.analysis.figures.outcomes import outcome_figure
from mppilab.analysis.figures.style import PICTURES, for_readers, save, styled
from mppilab.analysis.figures.tuning import tuning_figure
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.selection import Where, label_counts, select
from mppilab.analysis.stats.means import tail
from mppilab.analysis.tables import estimates, main_metric
from mppilab.study.description import Point
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

KINDS = ("auto", "intervals", "line", "heatmap", "curves", "cells", "outcomes", "tuning")

_FEW_CURVES = 12


def figure_of(
    store: Store, points: Sequence[Point], kind: str, metric: str | None, confidence: float, pool: Sequence[str] = ()
) -> Figure:
    """Draws the figure of that kind, or for "auto" the one that fits.

    A figure of estimates pools the axes in `pool`.
    """
    if kind not in KINDS:
        raise InputError(f"there is no kind of figure {kind!r}. {suggestion(kind, KINDS)}")
    tail(confidence)
    study = (store := for_readers(store)).study
    sizes = {axis.dim: count for axis, count in zip(study.axes, label_counts(points), strict=True)}
    varied = [dim for dim, size in sizes.items() if size > 1]
    numbers = [axis.dim for axis in study.axes if type(axis.labels[0]) in (int, float) and axis.key != "seed"]
    numeric = sorted((dim for dim in varied if dim in numbers), key=lambda dim: -sizes[dim])
    if kind == "auto":
        curves = [each.name for each in study.variables if len(each.dims) == 1]
        few = len(points) <= _FEW_CURVES and all(sizes[dim] <= 8 for dim in varied)
        only_a_curve = metric in curves and metric not in catalogue_of(study).bases
        if only_a_curve or (curves and metric in (None, *curves) and few):
            kind = "curves"
        else:
            kind = ("intervals", "line", "heatmap")[min(len(numeric), 2)]
    if len(numeric) < {"line": 1, "heatmap": 2}.get(kind, 0):
        raise InputError(
            f"a {kind} needs {'a numeric axis' if kind == 'line' else 'two numeric axes'}. Use --kind intervals."
        )
    with styled():
        if kind == "curves":
            return curve_figure(store, points, varied, curve_variable(store, metric), confidence)
        if kind == "cells":
            return cell_figure(store, points, varied)
        if kind in ("outcomes", "tuning") and metric is not None:
            raise InputError(f"--kind {kind} takes no --metric. Leave it out.")
        if kind == "tuning":
            return tuning_figure(study, points)
        if kind == "outcomes":
            return outcome_figure(store, points, varied, confidence)
        frame = estimates(store, points, [metric or main_metric(store, points)], confidence, pool)
        varied, every_dim = ([dim for dim in dims if dim not in pool] for dims in (varied, sizes))
        if frame["metric"].nunique() > 1:
            raise InputError("a figure shows one metric. Give --metric a single name.")
        if frame["estimate"].isna().all():
            raise InputError(f"there is no finite value of {frame['metric'][0]} to draw. Choose another --metric.")
        if kind == "intervals":
            return interval_figure(frame, varied or every_dim)
        if kind == "line":
            return line_figure(frame, numeric[0], [dim for dim in varied if dim != numeric[0]])
        return heat_map(frame, numeric[0], numeric[1], [dim for dim in varied if dim not in numeric[:2]])


def plot(
    store: Location,
    out: Out | None = None,
    *,
    metric: str | None = None,
    kind: str = "auto",
    where: Where = (),
    confidence: float = 0.95,
) -> Figure:
    """Draws one metric or curve over the sweep, as `mppilab plot` does.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        out: A .png, .pdf or .svg file to save the figure in.
        metric: A metric, or a stored curve. The default is the study's first curve if it has few points, and else its
            main metric.
        kind: "auto", "intervals", "line", "heatmap", "curves", "cells", "outcomes" or "tuning". "auto" draws intervals
            for labels, a line over one numeric axis, and a heat map over two.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.

    Returns:
        The matplotlib Figure.

    Raises:
        InputError: If the kind does not suit the study, the metric is unknown, or the points are too many for one
            figure.
    """
    if out is not None:
        suffix_of(out, PICTURES)
    figure = reading(store, lambda opened: figure_of(opened, select(opened.study, where), kind, metric, confidence))
    if out is not None:
        save(figure, out)
    return figure
