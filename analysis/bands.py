"""`curves` and `cell_errors`: estimates that have a value for each step, episode or cell."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from mppilab.analysis.deciding.levels import at_each_look
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, select
from mppilab.analysis.stats.curves import Band, CurveSums
from mppilab.control.estimators.theory import norms
from mppilab.study.description import Point
from mppilab.study.errors import InputError, MppilabWarning, suggestion
from mppilab.study.kinds.registry import ticks_of
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.layout import Layout
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.study.text import some_of


def curve_variable(store: Store, name: str | None) -> str:
    names = [each.name for each in store.study.variables if len(each.dims) == 1 and each.name != "outcome"]
    if not names:
        raise InputError("this study stores no curves. The calibration and learning protocols do, and a function may.")
    if name not in (None, *names):
        raise InputError(f"this study has no curve {name!r}. {suggestion(name, names)}")
    return name or names[0]


def cell_error_band(data: PointData, confidence: float) -> Band:
    """Each cell's mean final error, shaped like the point's grid."""
    from mppilab.study.kinds.closed_loop.true_noise import truth_of  # it imports JAX

    if "estimate" not in data.store.layout.variables:
        raise InputError("this study stores no estimated field. The calibration and learning protocols do.")
    truth = truth_of(data.point.settings, data.store.study.files)
    sums = CurveSums(truth.grid.size)
    for trials, values in data.store.rows(data.point, ["estimate", "visits"]):
        steps = values["visits"].reshape(len(trials), -1).sum(axis=1)
        true = truth.first + truth.progress(steps)[:, None, None, None] * (truth.last - truth.first)
        sums.add(trials, norms(values["estimate"].reshape(true.shape) - true))
    mean, low, high, n, method = sums.band(at_each_look(data.study, confidence))
    return Band(*(each.reshape(truth.grid.shape) for each in (mean, low, high)), n, method)  # type: ignore[call-arg, arg-type]


def _dataset(layout: Layout, points: Sequence[Point], like: str, band_of: Callable[[Point], Band]) -> xr.Dataset:
    """The points' bands as a Dataset, with the dimensions of the variable `like` apart from `trial`."""
    array, axes = layout.variables[like], layout.study.axes
    kept = [sorted({point.index[i] for point in points}) for i in range(len(axes))]
    sweep, inner = [axis.dim for axis in axes], list(array.dims[len(axes) + 1 :])
    values = np.full((3, *map(len, kept), *array.shape[len(axes) + 1 :]), np.nan)
    counts = np.zeros(list(map(len, kept)), int)
    doubts: dict[str, list[str]] = {}
    for point in points:
        band, place = (band_of(point), tuple(labels.index(i) for labels, i in zip(kept, point.index, strict=True)))
        counts[place] = band.n
        if band.note:
            doubts.setdefault(band.note, []).append(layout.study.describe(point))
        for row, each in zip(values, band[:3], strict=True):
            row[place][layout.inner_index(array, point)] = np.reshape(
                each, [ticks_of(layout.study, point.settings, dim).size for dim in inner]
            )
    for note, places in doubts.items():
        warnings.warn(f"at {some_of(places)}: {note}.", MppilabWarning, stacklevel=5)
    labels = {axis.dim: [axis.labels[i] for i in positions] for axis, positions in zip(axes, kept, strict=True)}
    data = {name: (sweep + inner, each) for name, each in zip(("mean", "low", "high"), values, strict=True)}
    coordinates = labels | {dim: list(layout.coordinates[dim]) for dim in inner}
    return xr.Dataset({**data, "n": (sweep, counts)}, coordinates, {"method": "simultaneous bootstrap band"})


def curves(store: Location, variable: str | None = None, *, where: Where = (), confidence: float = 0.95) -> xr.Dataset:
    """Estimates each point's mean curve, with a band that holds along all of it at once.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        variable: The name of a stored curve, such as "estimator_error". The default is the store's first.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The band's level, between 0 and 1.

    Returns:
        A Dataset of `mean`, `low` and `high`, over the sweep's axes and the curve's step, episode or index. `n` counts
        each point's trials.

    Raises:
        InputError: If there is no study at `store`, it has no such curve, or `where` names no point.
    """

    def work(opened: Store) -> xr.Dataset:
        name, points = curve_variable(opened, variable), select(opened.study, where)
        return _dataset(opened.layout, points, name, lambda point: PointData(opened, point).band(name, confidence))

    return reading(store, work)


def cell_errors(store: Location, *, where: Where = (), confidence: float = 0.95) -> xr.Dataset:
    """Estimates the estimator's mean final error in each cell, with a band that holds in all cells at once.

    The error is the Frobenius norm of the estimated covariance minus the true one, in the disturbance's units squared.

    Args:
        store: The folder or s3://bucket/prefix of a calibration or a learning study.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The band's level, between 0 and 1.

    Returns:
        A Dataset of `mean`, `low` and `high`, over the sweep's axes and the cells. `n` counts each point's trials.

    Raises:
        InputError: If there is no study at `store`, it stores no estimated field, or `where` names no point.
    """

    def work(opened: Store) -> xr.Dataset:
        points = select(opened.study, where)
        bands = {point.index: cell_error_band(PointData(opened, point), confidence) for point in points}
        return _dataset(opened.layout, points, "visits", lambda point: bands[point.index])

    return reading(store, work)
