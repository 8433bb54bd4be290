"""`timing`: each point's time for one control step on this machine, beside its quality."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mppilab.analysis.figures.speed import speed_figure
from mppilab.analysis.figures.style import PICTURES, panels, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.selection import Where, select
from mppilab.analysis.tables import estimates, main_metric, with_room_for
from mppilab.study.description import Point, Settings, Study
from mppilab.study.errors import InputError, MppilabError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.registry import kind_of
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.machine.provenance import describe_platform
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

_COLUMNS = {"step_seconds": 0.5, "step_low": 0.1, "step_high": 0.9}  # quantiles over the batches


def _step_times(points: Sequence[Settings], files: HeldFiles) -> tuple[np.ndarray, str]:
    """Seconds a step on one core, (points, batches), and the processor's name."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    try:
        return kind_of(points[0]).step_times(points, files), describe_platform(None)["hardware"]
    except MppilabError:
        raise
    except Exception as error:
        raise MppilabError(f"the steps cannot be timed here: {describe_failure(error, files)}") from None


def timing(
    store: Location,
    metric: str | None = None,
    out: Out | None = None,
    *,
    where: Where = (),
    confidence: float = 0.95,
    trust_code: bool = False,
) -> pd.DataFrame:
    """`table`'s rows for one metric, with `step_seconds`, measured now on one core. It only reads the store.

    `step_low` and `step_high` are its spread over batches of steps. `out` may name a .png, .pdf or .svg.
    """

    def work(opened: Store) -> tuple[Study, list[Point], pd.DataFrame]:
        opened.study.check_trusted(trust_code)
        points = select(opened.study, where)
        frame = estimates(opened, points, [metric or main_metric(opened, points)], confidence)
        if len(frame) != len(points):
            raise InputError("timing takes one metric. Give --metric a single name.")
        return opened.study, sorted(points, key=lambda point: point.index), frame

    if out is not None:
        suffix_of(out, PICTURES)
    study, points, frame = reading(store, work)
    frame = with_room_for(frame, list(_COLUMNS))
    # Results on two systems do not compete, so each gets a panel.
    systems = [
        dim
        for dim, axis in zip(frame, study.axes, strict=False)
        if {"environment", "environment.base"} & set(axis.sets)
    ]
    if out is not None and systems:
        panels(frame.groupby(systems).ngroups)  # refuses too many before the wait
    times, hardware = isolated("cpu", _step_times, [point.settings for point in points], study.files)
    for name, level in _COLUMNS.items():
        frame[name] = np.quantile(times, level, axis=1)
    frame.attrs.update(hardware=hardware, batches=times.shape[1])
    if out is not None:
        with styled():
            figure = speed_figure(frame, systems)
        save(figure, out)
    return frame
