"""`replay`: one stored trial computed again, checked against the store, and drawn."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from mppilab.analysis.figures.path import Draw, path_figure, save_animation
from mppilab.analysis.figures.style import PICTURES, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.selection import Where, label_counts, select
from mppilab.control.clock import called
from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import InputError, MppilabError, MppilabWarning
from mppilab.study.labels import spelled
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.study.text import one_line
from mppilab.study.trials.cpu_only import on_the_cpu
from mppilab.study.trials.fresh_process import isolated
from mppilab.study.trials.plugins import describe_failure
from mppilab.study.trials.provenance import layout_bytes
from mppilab.study.trials.replayed_path import Retraced, retrace, world_of
from mppilab.study.trials.true_noise import truth_of

_DRAWN_CELLS = {1: 10, 2: 200, 3: 40}  # along each coordinate


def _only_point(study: Study, where: Where) -> Point:
    points = select(study, where)
    if len(points) > 1:
        loose = [axis for axis, count in zip(study.axes, label_counts(points), strict=True) if count > 1]
        example = " ".join(f"--where {axis.dim}={spelled(study.labels(points[0])[axis.dim])}" for axis in loose)
        raise InputError(f"{len(points)} points have that trial. Choose one, as in {example}")
    return points[0]


def _stored(store: Store, where: Where, trial: int) -> tuple[Store, Point, dict[str, Any]]:
    point = _only_point(store.study, where)
    for trials, values in store.rows(point, [name for name in store.layout.variables if name != "done"]):
        if trial in trials:
            return store, point, {name: array[trials == trial][0] for name, array in values.items()}
    raise InputError(f"trial {trial} is not stored: it is unfinished, damaged, or outside 0 to {point.trials - 1}.")


def _ending(trial: Retraced, episode: int) -> str:
    if "outcome" not in trial.results:
        return "diverged" if trial.results["diverged"] else "finished"
    return OUTCOMES[np.atleast_1d(trial.results["outcome"])[episode]]


def _own_scene(study: Study, point: Point, trial: int) -> Draw | None:
    with on_the_cpu():
        system = world_of(point.settings, study.files, trial).plant.system
    if (draw := system.draw) is None:
        return None

    def drawn(axes: Any, x: np.ndarray, step: int) -> None:
        try:
            called(draw, axes, x, t=step * point.settings["system"]["dt"])
        except Exception as error:
            raise InputError(f"the system's `draw` failed: {describe_failure(error, study.files)}") from None

    return drawn


def replay(
    store: Location,
    trial: int,
    out: Out | None = None,
    *,
    where: Where = (),
    episode: int | None = None,
    trust_code: bool = False,
) -> xr.Dataset:
    """The trial's `state` at each step. Its attributes give the `outcome`, and whether it `matches` the store.

    `out` may name a .png, .pdf, .svg or .gif. Of a learning trial, the path is that of `episode`, or the last.
    """
    suffix = out is not None and suffix_of(out, (*PICTURES, "gif"))
    opened, point, stored = reading(store, lambda each: _stored(each, where, trial), warn=False)
    study, settings = opened.study, point.settings
    study.check_trusted(trust_code)
    episodes = settings.get("learning", {}).get("episodes", 1)
    if not 0 <= (episode := episodes - 1 if episode is None else episode) < episodes:
        raise InputError(f"--episode must lie between 0 and {episodes - 1}.")
    platform = opened.manifest.platforms[stored.pop("computed_by")]
    arguments = settings, study.files, trial, episode
    try:
        again = isolated(platform["device"], retrace, *arguments, layout_bytes(platform))
    except MppilabError:
        if platform["device"] == "cpu":
            raise
        again = isolated("cpu", retrace, *arguments, None)

    differing = [
        name
        for name in stored.keys() & again.results.keys()
        if not np.array_equal(np.ravel(stored[name]), np.ravel(again.results[name]), equal_nan=True)
    ]
    if differing and (
        changed := [f"{key} {platform.get(key)}" for key, value in again.platform.items() if platform.get(key) != value]
    ):
        message = f"the trial was stored with {', '.join(changed)}. Elsewhere its bits, and so its path, can differ."
        warnings.warn(message, MppilabWarning, stacklevel=2)
    within = f", episode {episode}" * (study.protocol == "learning")
    ending = f"{_ending(again, episode)} after {again.steps[-1]} steps"
    summary = f"trial {trial}{within} at {one_line(study.describe(point))}: {ending}"
    if out is not None:
        axes = len(settings["environment"]["grid"])
        as_drawn = {**settings, "environment": {**settings["environment"], "noise": again.noise}}
        truth = truth_of(as_drawn, study.files, (_DRAWN_CELLS[axes],) * axes)
        first_step = int(np.atleast_1d(again.results.get("steps", 0))[:episode].sum())
        with styled():
            figure, show_until = path_figure(
                again,
                truth,
                summary + "\n(not the stored trial: they differ)" * bool(differing),
                first_step,
                _own_scene(study, point, trial),
            )
        save_animation(figure, show_until, len(again.steps), out) if suffix == "gif" else save(figure, out)
    about = {
        "summary": summary,
        "outcome": _ending(again, episode),
        "matches": not differing,
        "differing": sorted(differing),
    }
    return xr.Dataset(
        {"state": (("step", "component"), again.states)},
        {"step": again.steps, "name": ("component", again.names)},
        about,
    )
