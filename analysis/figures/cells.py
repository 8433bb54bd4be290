"""Maps of the final estimator error in each cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mppilab.analysis.bands import cell_error_band
from mppilab.analysis.figures.style import COLOUR_MAP, described, panels, with_units
from mppilab.analysis.samples import PointData
from mppilab.study.description import Point
from mppilab.study.store.reader import Store


def _extent_and_names(store: Store, point: Point) -> tuple[Any, list[str]]:
    """The arena's extent and the names of its axes.

    Only a system's code has the names, and a user's is not run for a plot.
    """
    from mppilab.study.kinds.closed_loop.true_noise import truth_of  # these import JAX
    from mppilab.study.kinds.closed_loop.world import World

    grid = truth_of(point.settings, store.study.files).grid
    names = None if store.study.has_user_code else World(point.settings, store.study.files).state_names
    return [*np.ravel(grid.arena), 0, 1][:4], [names[i] if names else f"x[{i}]" for i in grid.coordinates]


def cell_figure(store: Store, points: Sequence[Point], dims: Sequence[str], across: int = 3) -> Figure:
    """Draws a map of the mean final error for each point. A third cell coordinate is averaged over."""
    figure, every = panels(len(points), (3.1, 3.0), across)
    means = [cell_error_band(PointData(store, point), 0.95).mean for point in points]
    highest = max((np.nanmax(each) for each in means if np.isfinite(each).any()), default=1.0)
    for axes, point, errors in zip(every, points, means, strict=True):
        extent, names = _extent_and_names(store, point)
        flat = errors.reshape(*(*errors.shape, 1)[:2], -1).mean(axis=2)
        image = axes.imshow(flat.T, COLOUR_MAP, origin="lower", extent=extent, aspect="auto", vmin=0, vmax=highest)
        labels = store.study.labels(point)
        title = f"{described({dim: labels[dim] for dim in dims}, 30)}\nmean {errors.mean():.3g}"
        axes.set(title=title.strip(), xlabel=names[0], ylabel=[*names, ""][1])
    units = store.layout.variables["estimate"].attributes["units"]
    figure.colorbar(image, ax=every, label=with_units("mean final error", units))
    return figure
