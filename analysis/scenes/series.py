"""A trial's states, controls and costs over time, each in a panel that names it."""

import itertools
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from mppilab.analysis.figures.style import COLOURS, with_units
from mppilab.analysis.scenes.stage import look_of
from mppilab.analysis.scenes.trials import Trial
from mppilab.study.errors import InputError, suggestion
from mppilab.study.kinds.closed_loop.world import World, unit_of
from mppilab.study.text import one_line

LIMIT: dict[str, Any] = {"color": "0.45", "linestyle": (0, (5, 1.5, 1, 1.5)), "linewidth": 0.8}

_MOST_ALONE = {"states": 20, "controls": 8}  # beyond this, they share panels
_MOST_TOGETHER = 6
_RUNAWAY = 1e4  # times the size at the start
_MEASURED = {
    "cost": "cost",
    "effective_samples": "effective samples",
    "clearance": "clearance",
    "distance": "distance to target",
}


class Panel(NamedTuple):
    title: str
    source: str  # states, controls, or the name of a measurement
    columns: list[int]
    names: tuple[str, ...] = ()  # of its lines, where the title does not say

    def values(self, trial: Trial) -> np.ndarray:
        path = trial.path
        if self.source in _MEASURED:
            found = path.measured.get(self.source, np.full(len(path.steps), np.nan))[:, None]
        else:
            found = getattr(path, self.source)[:, self.columns]
        return np.where(np.isfinite(found), found, np.nan).astype(float)


def bare(name: str) -> str:
    """A name without its unit."""
    return name[: -len(unit_of(name)) - 2].strip() if unit_of(name) else name


def find_states(world: World, wanted: Sequence[str | int]) -> list[int]:
    """The indices of the wanted states, each given by its name, with or without the unit, or by its position."""
    known = {key: i for i, name in enumerate(world.state_names) for key in (str(i), bare(name), name)}
    listed = [wanted] if isinstance(wanted, str | int) else wanted
    names = [part.strip() for each in map(str, listed) for part in ([each] if each in known else each.split(","))]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"the system has no state {unknown[0]!r}. {suggestion(unknown[0], map(bare, world.state_names))}"
        )
    return list(dict.fromkeys(known[name] for name in names))


def grouped(source: str, names: Sequence[str], columns: Sequence[int]) -> list[Panel]:
    """Assigns the columns to panels: one each, if they are few.

    Otherwise names that differ only by a number share a panel, or else a few with the same unit do.
    """
    if len(columns) <= _MOST_ALONE[source]:
        return [Panel(names[i], source, [i]) for i in columns]
    families: dict[str, list[int]] = {}
    for i in columns:
        families.setdefault(re.sub(r"\d+", "#", names[i], count=1), []).append(i)
    if 1 < len(families) <= _MOST_ALONE[source]:
        numbers = {key: [re.findall(r"\d+|$", names[i])[0] for i in each] for key, each in families.items()}
        return [
            Panel(
                key.replace("#", f"{numbers[key][0]}–{numbers[key][-1]}") if each[1:] else names[each[0]], source, each
            )
            for key, each in families.items()
        ]
    runs = [(unit, list(run)) for unit, run in itertools.groupby(columns, lambda i: unit_of(names[i]))]
    parts = [
        (unit, part.tolist()) for unit, run in runs for part in np.array_split(run, -(-len(run) // _MOST_TOGETHER))
    ]
    return [
        Panel(f"{source} [{unit}]" if unit else source, source, part, tuple(bare(names[i]) for i in part))
        if part[1:]
        else Panel(names[part[0]], source, part)
        for unit, part in parts
    ]


def panels_of(trials: Sequence[Trial], states: Sequence[int] | None) -> list[Panel]:
    world = trials[0].world
    found = grouped("states", world.state_names, states or range(len(world.state_names)))
    taken = set(map(bare, world.state_names))  # as a joint and its motor may share a name
    controls = [f"{name} (control)" if bare(name) in taken else name for name in world.control_names]
    found += grouped("controls", controls, range(len(controls)))
    unsaid = "distance" if world.has_goal or not world.has_target else None
    length = unit_of(world.state_names[world.map_coordinates[0]]) if world.map_coordinates else ""
    found += [
        Panel(with_units(title, length if name == "clearance" else ""), name, [0])
        for name, title in _MEASURED.items()
        if name != unsaid
    ]
    return [each for each in found if any(np.isfinite(each.values(trial)).any() for trial in trials)]


def clock_label(world: World) -> str:
    return "step" if world.dt == 1 else "time [s]"


def dress(axes: Axes, title: str, width: int = 24) -> None:
    axes.set_title(textwrap.fill(one_line(title), width, max_lines=2, placeholder="…"), loc="left", fontsize=9, pad=3)
    axes.tick_params(labelsize=8, length=2.5, pad=2)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 7))
    axes.grid(alpha=0.25)


def tame_divergence(axes: Axes, panel: Panel, trials: Sequence[Trial]) -> None:
    """Switches to a logarithmic scale if a trial that diverges would flatten everything else."""
    if not (lost := [np.nan_to_num(np.abs(panel.values(each))) for each in trials if each.ending == "diverged"]):
        return
    usual = 10 ** np.ceil(np.log10(max(1, *(each[:2].max() for each in lost))))
    if max(each.max() for each in lost) > _RUNAWAY * usual:
        axes.set_yscale("symlog", linthresh=usual, linscale=4)
        axes.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("e+", "e")))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.autoscale_view()


def draw_limits(axes: Axes, panel: Panel, trials: Sequence[Trial]) -> Any:
    """Draws the control limits, and returns one of the lines for a legend."""
    limits = {end for trial in trials for i in panel.columns for end in trial.world.limits[i]}
    return [axes.axhline(end, **LIMIT) for end in sorted(limits)][-1]


def _spare_from_last_cost(axes: Axes, costs: Sequence[np.ndarray]) -> None:
    """Leaves a very large last cost off the scale, and writes it instead.

    A collision's cost would flatten all that led to it.
    """
    earlier = np.concatenate([each[:-1] for each in costs])
    earlier, last = earlier[np.isfinite(earlier)], np.nan_to_num([each[-1] for each in costs], nan=-np.inf).max()
    if len(earlier) and (span := np.ptp(earlier)) > 0 and last > earlier.max() + 2 * span:
        axes.set_ylim(earlier.min() - 0.05 * span, earlier.max() + 0.3 * span)
        axes.set_title(f"last: {last:.4g}", loc="right", fontsize=8, pad=3)


def draw_series(axes: Axes, panel: Panel, trials: Sequence[Trial]) -> None:
    """Draws one panel over time. Colours tell the points apart, or in a panel of several named lines, the lines."""
    shape = "steps-post" if panel.source == "controls" else "default"
    for series, trial in enumerate(trials):
        values, style = panel.values(trial), look_of(trials, series)
        marker = style.pop("marker")
        if panel.source == "controls" and len(values) > 1:
            values[-1] = values[-2]  # the last control acts until the last state
        is_family = len(panel.columns) > 1 and not panel.names
        lines = axes.plot(trial.times, values, linewidth=0.5 if is_family else 1, drawstyle=shape, **style)
        for line, colour in zip(lines, COLOURS, strict=False) if panel.names else ():
            line.set_color(colour)
        if panel.names and not series:
            names = [textwrap.shorten(one_line(name), 26, placeholder="…") for name in panel.names]
            axes.legend(
                lines,
                names,
                fontsize=6,
                handlelength=1,
                labelspacing=0.1,
                loc="upper left",
                bbox_to_anchor=(1, 1),
                borderaxespad=0,
                handletextpad=0.3,
            )
        if panel.source in ("states", "clearance") and len(panel.columns) == 1 and trial.ending != "finished":
            end = trial.times[trial.last], values[trial.last, 0]
            axes.plot(*end, marker, color=style["color"], markersize=5, markeredgewidth=0.3, mec="k")
    if panel.source == "cost":
        _spare_from_last_cost(axes, [panel.values(trial)[:, 0] for trial in trials])
    if panel.source == "clearance":
        axes.axhline(0, color="0.35", linewidth=0.6)
    if panel.source in ("effective_samples", "distance"):
        axes.set_ylim(bottom=0)
    dress(axes, panel.title)
    tame_divergence(axes, panel, trials)
