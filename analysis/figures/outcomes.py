"""The shares of trials that have arrived and crashed, over time."""

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from mppilab.analysis.figures.style import NARROW_WIDTH, ShownFigure, add_legend, add_title, described, is_narrow, look
from mppilab.analysis.stats.means import rate_interval
from mppilab.study.description import CRASHES, OUTCOMES, Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import clock_of, kind_of
from mppilab.study.store.reader import Store

_EVENTS = {"arrived": [OUTCOMES.index("goal")], "crashed": list(CRASHES)}
_MOST_LINES, _MOST_ROWS = 8, 6
_MOST_TIMES = 250


def _endings(store: Store, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's outcome and steps. A learning trial's episodes are not independent, so only its last counts."""
    values = store.read(point, ["outcome", "steps"]).values
    outcomes, steps = (values[name][:, -1] if values[name].ndim > 1 else values[name] for name in ("outcome", "steps"))
    return outcomes, steps


def _shares(ended: np.ndarray, count: int, last: int, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Some steps, and the share of `count` trials that had ended by each, with its limits."""
    steps = np.unique([0, *ended, last])
    steps = steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_TIMES).round().astype(int))]
    interval = functools.cache(lambda so_far: rate_interval(so_far, count, confidence)[:3])
    return steps, np.transpose([interval(int(each)) for each in np.searchsorted(np.sort(ended), steps, "right")])


def outcome_figure(store: Store, points: Sequence[Point], dims: Sequence[str], confidence: float) -> Figure:
    """Draws the shares that have arrived and crashed over time.

    The last of `dims` gives the lines, and the rest the rows.
    """
    study, rows = store.study, dict[str, dict[str, Point]]()
    if not (study.has_outcomes and kind_of(study).has_paths):
        raise InputError(f"a trial of this {study.protocol} study has no outcome at a known step. Use another --kind.")
    for point in points:
        title, line = (
            described({dim: study.labels(point)[dim] for dim in part}, 30) for part in (dims[:-1], dims[-1:])
        )
        rows.setdefault(title, {})[line] = point
    series = list(dict.fromkeys(name for row in rows.values() for name in row))
    if len(series) > _MOST_LINES or len(rows) > _MOST_ROWS:
        raise InputError(
            f"that would take {len(rows)} rows of {len(series)} lines, and {_MOST_ROWS} of {_MOST_LINES} fit. "
            "Choose fewer points with --where."
        )
    size = (NARROW_WIDTH, 2.1 * len(rows) + 0.8) if is_narrow() else (7.2, 2.5 * len(rows) + 0.8)
    figure, legend, counts, notes = ShownFigure(figsize=size, layout="constrained"), {}, [], []
    for pair, (title, row) in zip(figure.subplots(len(rows), 2, squeeze=False, sharey=True), rows.items(), strict=True):
        endings = {name: _endings(store, point) for name, point in row.items()}
        lengths = {name: clock_of(point.settings).step_seconds for name, point in row.items()}
        for name, (outcomes, steps) in endings.items():
            counts.append(len(steps))
            if OUTCOMES.index("diverged") in outcomes:
                notes.append("trials diverged, and count as crashed")
            for axes, codes in zip(pair, _EVENTS.values(), strict=True) if len(steps) else ():
                last, style = clock_of(row[name].settings).episode_steps, look(series.index(name)) | {"marker": ""}
                at, (share, low, high) = _shares(steps[np.isin(outcomes, codes)], len(steps), last, confidence)
                axes.fill_between(at * lengths[name], low, high, step="post", color=style["color"], alpha=0.2, lw=0)
                (legend[name],) = axes.step(at * lengths[name], share, where="post", linewidth=1.4, **style)
        # Nothing changes after the last arrival or crash.
        spans = [
            (steps[ended != OUTCOMES.index("timeout")], steps, lengths[name])
            for name, (ended, steps) in endings.items()
        ]
        longest = max(every.max(initial=1) * dt for _, every, dt in spans)
        until = min(1.1 * max(events.max(initial=0) * dt for events, _, dt in spans) or longest, 1.01 * longest)
        for axes, event in zip(pair, _EVENTS, strict=True):
            clock = "step" if set(lengths.values()) == {1} else "time [s]"
            axes.set(title=f"{title}: {event}".removeprefix(": "), xlabel=clock, xlim=(0, until), ylim=(-0.01, 1.01))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.grid(alpha=0.3)
        pair[0].set_ylabel("share of trials")
    count = f"{max(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"
    shown = "outcomes of the last episode" if study.has_episodes else "outcomes"
    shown += f" with pointwise {100 * confidence:g}% bands"
    add_title(figure, f"{described({'': study.name})}: {shown}, n = {count}", notes)
    add_legend(figure, legend if dims else {})
    return figure
