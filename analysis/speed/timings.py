"""`timing`: each point's time for one control step on this machine, beside its quality."""

import os
from collections.abc import Sequence

import pandas as pd

from mppilab.analysis.figures.speed import speed_figure
from mppilab.analysis.figures.style import PICTURES, panels, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.selection import Where, select
from mppilab.analysis.speed.episodes import StepTimes, time_episodes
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

_POINTS_AT_A_TIME = 32  # whose programs stay in memory


def _step_times(points: Sequence[Settings], files: HeldFiles) -> tuple[list[StepTimes], str]:
    """Each point's times on one core, and the processor's name."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    try:
        times = []
        for first in range(0, len(points), _POINTS_AT_A_TIME):
            batch = points[first : first + _POINTS_AT_A_TIME]
            times += time_episodes([kind_of(settings).step_times(settings, files) for settings in batch])
        return times, describe_platform(None)["hardware"]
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
    """Times each point's control step on this machine, beside its quality, as `mppilab timing` does.

    It measures now, over whole episodes on one core. In a `function` study, a whole trial counts as one step.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        metric: The measure of quality. The default is the study's main metric.
        out: A .png, .pdf or .svg file to draw it in.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        confidence: The level of every interval, between 0 and 1.
        trust_code: Allow the Python code that the store holds to run. Give it only for a store that you trust.

    Returns:
        The rows of `table` for that metric, with further columns in seconds. `step_seconds` is the mean step, and
        `step_low` and `step_high` are the 10th and 90th percentiles of the episodes' means. `step_q99` is the 99th
        percentile of the `steps_timed`, and `step_max` the slowest.

    Raises:
        InputError: If the metric is unknown, the store's code is not trusted, or the study has no controller to time.
        MppilabError: If the steps cannot be run on this machine.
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
    frame = with_room_for(frame, StepTimes._fields)
    # Results on two systems do not compete, so each gets a panel.
    systems = [
        dim
        for dim, axis in zip(frame, study.axes, strict=False)
        if {"environment", "environment.base"} & set(axis.sets)
    ]
    if out is not None and systems:
        panels(frame.groupby(systems).ngroups)  # refuses too many before the wait
    times, hardware = isolated("cpu", _step_times, [point.settings for point in points], study.files)
    frame[list(StepTimes._fields)] = pd.DataFrame(times)
    frame.attrs.update(hardware=hardware, has_steps=kind_of(study).has_paths)
    if out is not None:
        with styled():
            figure = speed_figure(frame, systems)
        save(figure, out)
    return frame
