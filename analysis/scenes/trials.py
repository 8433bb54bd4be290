"""Stored trials computed again where they first ran, and what can be said of each."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError, MppilabError, MppilabWarning
from mppilab.study.kinds.closed_loop.programs.replayed_path import Retraced, Tell, Wanted, retrace
from mppilab.study.kinds.closed_loop.settings import closed_loop
from mppilab.study.kinds.closed_loop.world import World, plan_shape
from mppilab.study.kinds.registry import clock_of
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.machine.provenance import layout_bytes
from mppilab.study.store.reader import Store

_CONTACT_TIMES = 64  # tried within a step


class Stored(NamedTuple):
    point: Point
    wanted: Wanted
    platform: dict[str, str]


@dataclass(frozen=True, eq=False)
class Trial:
    point: Point
    number: int
    episode: int
    world: World
    path: Retraced

    @property
    def ending(self) -> str:
        """Its outcome, except that a task without a goal cannot run out of time."""
        return "finished" if self.path.outcome == "timeout" and not self.world.has_goal else self.path.outcome

    @property
    def last(self) -> int:
        """The row of its last finite state."""
        return int(np.flatnonzero(np.isfinite(self.path.states).all(axis=1)).max(initial=0))

    @property
    def times(self) -> np.ndarray:
        return self.path.steps * self.world.dt

    @functools.cached_property
    def _contact_time(self) -> float:
        """A move that passes through an obstacle ends inside it, before its step is over."""
        times = self.times[-1] - self.world.dt * np.arange(_CONTACT_TIMES) / _CONTACT_TIMES
        collides = self.world.probe(self.number, np.tile(self.path.states[-1], (len(times), 1)), times).collides
        return float(times[np.argmax(collides)])

    def moment(self, row: int) -> tuple[np.ndarray, float]:
        """A state and its time."""
        row = min(row, self.last)
        touches = self.path.outcome == "collision" and row == self.last and self.world.map_coordinates
        return self.path.states[row], self._contact_time if touches else float(self.times[row])

    @functools.cached_property
    def closest(self) -> int:
        """The row of its crash, or else where it came nearest to an obstacle."""
        if self.path.outcome in ("collision", "diverged") or self.world.is_rendered:
            return self.last
        clearance = self.world.probe(self.number, self.path.states, self.times).clearance
        return int(np.nanargmin(clearance)) if np.isfinite(clearance).any() else self.last

    def plan(self, row: int) -> list[np.ndarray] | None:
        """The states and controls that the controller foresaw in that row."""
        if "plan" not in self.path.memory or row >= self.last:
            return None
        memory = {name: each[row + 1] for name, each in self.path.memory.items()}
        if (spline := plan_shape(self.point.settings, len(memory["plan"]))) is None:
            return None
        decision = self.path.controls[row], memory
        return self.world.roll_out(self.number, spline, self.path.states[row], *decision, np.float32(self.times[row]))


class Worlds:
    def __init__(self, study: Study) -> None:
        self._files, self._known = study.files, dict[str, World]()

    def of(self, point: Point) -> World:
        if (identity := World.identity(point.settings)) not in self._known:
            self._known[identity] = World(point.settings, self._files)
        return self._known[identity]


def episode_of(point: Point, episode: int | None) -> int:
    episodes = clock_of(point.settings).episodes
    if not 0 <= (episode := episodes - 1 if episode is None else episode) < episodes:
        raise InputError(f"--episode must lie between 0 and {episodes - 1}.")
    return episode


def stored_trials(
    store: Store, point: Point, numbers: Sequence[int], episode: int | None, in_full: bool
) -> list[Stored]:
    """Those of the trials that are finished and sound."""
    found: list[Stored] = []
    for trials, values in store.rows(point, [name for name in store.layout.variables if name != "done"]):
        for row in np.flatnonzero(np.isin(trials, numbers)):
            results = {name: array[row] for name, array in values.items()}
            platform, turn = store.manifest.platforms[results.pop("computed_by")], None if in_full else len(found)
            wanted = Wanted(closed_loop(point.settings), int(trials[row]), episode_of(point, episode), results, turn)
            found.append(Stored(point, wanted, platform))
        if trials[-1] >= max(numbers, default=0):
            break
    return found


def _retraced(study: Study, wanted: list[Wanted], device: str, layout: int | None, *rest: Any) -> list[Retraced | None]:
    try:
        return isolated(device, retrace, wanted, study.files, layout, *rest)
    except MppilabError:
        if device == "cpu":
            raise
        return isolated("cpu", retrace, wanted, study.files, None, *rest)


def computed_again(
    study: Study, worlds: Worlds, stored: Sequence[Stored], tell: Tell, seconds: float = math.inf
) -> list[Trial | None]:
    """None for a trial of a batch that did not get its turn within about `seconds`."""
    places: dict[tuple[str, int | None], list[int]] = {}
    for i, each in enumerate(stored):
        places.setdefault((each.platform["device"], layout_bytes(each.platform)), []).append(i)
    found, changed = dict[int, Trial](), dict[str, None]()
    tell("starting", 0, 0)
    for place, own in places.items():
        paths = _retraced(study, [stored[i].wanted for i in own], *place, tell, seconds / len(places))
        for i, path in zip(own, paths, strict=True):
            point, wanted, platform = stored[i]
            if path is not None:
                found[i] = Trial(point, wanted.trial, wanted.episode, worlds.of(point), path)
                others = [key for key, value in path.platform.items() if path.differing and platform.get(key) != value]
                changed |= dict.fromkeys(f"{key} {platform.get(key)}" for key in others)
    if changed:
        message = f"the trial was stored with {', '.join(changed)}. Elsewhere its bits, and so its path, can differ."
        warnings.warn(message, MppilabWarning, stacklevel=3)
    if any(trial.path.is_halted for trial in found.values()):
        message = (
            "recording this trial's steps changed their rounding, so the study's own program was stopped at each "
            "state in turn. That gives the stored path, but not its controls, costs or plans."
        )
        warnings.warn(message, MppilabWarning, stacklevel=3)
    return [found.get(i) for i in range(len(stored))]
