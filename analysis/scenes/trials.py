"""Stored trials with their paths, as kept or computed again, and what can be said of each."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import InputError, MppilabError, MppilabWarning
from mppilab.study.kinds.closed_loop.programs.compute import platform_of
from mppilab.study.kinds.closed_loop.programs.replayed_path import Retraced, Tell, Wanted, retrace
from mppilab.study.kinds.closed_loop.settings import closed_loop
from mppilab.study.kinds.closed_loop.world import UnbuiltWorld, World, plan_shape
from mppilab.study.kinds.kept_paths import KeptPath
from mppilab.study.kinds.registry import clock_of
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.machine.provenance import layout_bytes
from mppilab.study.store.paths.upkeep import kept_paths
from mppilab.study.store.reader import Store

_CONTACT_TIMES = 64  # tried within a step


class Stored(NamedTuple):
    point: Point
    wanted: Wanted
    platform: dict[str, str]
    kept: KeptPath | None = None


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
        """The time of the collision. A move that passes through an obstacle ends inside it, before its step is over."""
        times = self.times[-1] - self.world.dt * np.arange(_CONTACT_TIMES) / _CONTACT_TIMES
        collides = self.world.probe(self.number, np.tile(self.path.states[-1], (len(times), 1)), times).collides
        return float(times[np.argmax(collides)])

    def moment(self, row: int) -> tuple[np.ndarray, float]:
        """The state in that row and its time, which for a collision is that of the contact."""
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
    """Each point's world, and the paths that the store keeps of it."""

    def __init__(self, store: Store, trust_code: bool) -> None:
        self._store, self._known, self._kept = store, dict[str, World](), dict[tuple[int, ...], dict[int, KeptPath]]()
        self.may_compute = trust_code or not store.study.has_user_code

    def kept(self, point: Point, episode: int | None = None) -> dict[int, KeptPath]:
        if episode_of(point, episode) != episode_of(point, None):
            return {}
        if point.index not in self._kept:
            self._kept[point.index] = kept_paths(self._store, point)
        return self._kept[point.index]

    def _built(self, point: Point) -> World:
        study, is_allowed = self._store.study, self.may_compute or not World.names_code(point.settings)
        try:
            study.check_trusted(is_allowed)
            return World(point.settings, study.files)
        except MppilabError as error:
            if not (kept := self.kept(point)):
                raise
            why = str(error) if is_allowed else "they need the store's code. If you trust it, add --trust-code."
        warnings.warn(f"the scene and the costs are left out: {why}", MppilabWarning, stacklevel=2)
        return UnbuiltWorld(point.settings, study.files, next(iter(kept.values())).facts, why)

    def of(self, point: Point) -> World:
        if (identity := World.identity(point.settings)) not in self._known:
            self._known[identity] = self._built(point)
        return self._known[identity]


def lacking_scenes(trials: Sequence[Trial]) -> list[str]:
    """A line for a figure if the system's code was not run, so that an empty map does not pass for an empty world."""
    is_lacking = any(trial.world.unbuilt and trial.world.map_coordinates for trial in trials)
    return ["Obstacles and goals are not drawn, since the system's code was not run."] if is_lacking else []


def episode_of(point: Point, episode: int | None) -> int:
    episodes = clock_of(point.settings).episodes
    if not 0 <= (episode := episodes - 1 if episode is None else episode) < episodes:
        raise InputError(f"--episode must lie between 0 and {episodes - 1}.")
    return episode


def stored_trials(
    store: Store, worlds: Worlds, point: Point, numbers: Sequence[int], episode: int | None, in_full: bool
) -> list[Stored]:
    """Those of the trials that are finished and sound."""
    found, kept = list[Stored](), worlds.kept(point, episode)
    for trials, values in store.rows(point, [name for name in store.layout.variables if name != "done"]):
        for row in np.flatnonzero(np.isin(trials, numbers)):
            results = {name: array[row] for name, array in values.items()}
            platform, turn = store.manifest.platforms[results.pop("computed_by")], None if in_full else len(found)
            wanted = Wanted(closed_loop(point.settings), int(trials[row]), episode_of(point, episode), results, turn)
            wanted = wanted._replace(is_logged=store.manifest.made_in >= 3)
            found.append(Stored(point, wanted, platform, kept.get(wanted.trial)))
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


def _as_kept(stored: Stored, kept: KeptPath, world: World) -> Trial:
    """A trial from its kept path.

    One that is wanted in full also gets the measurements of its states, from its world.
    """
    wanted, steps = stored.wanted, np.arange(len(kept.state))
    earlier = int(np.ravel(wanted.stored["steps"])[: wanted.episode].sum())
    path = Retraced(steps, kept.state, kept.control, {}, {}, OUTCOMES[kept.outcome], earlier, [], stored.platform)
    trial = Trial(stored.point, wanted.trial, wanted.episode, world, path._replace(is_kept=True))
    if wanted.turn is not None:
        return trial
    times = np.where(steps == trial.last, trial.moment(trial.last)[1], trial.times)
    probed, led = world.probe(trial.number, kept.state, times), np.roll(kept.control, 1, axis=0)
    found = {"cost": world.costs(trial.number, kept.state, np.nan_to_num(led), times)}
    found |= {"clearance": probed.clearance, "distance": probed.distance}
    measured = {name: np.where(steps > 0, values, np.float32(np.nan)) for name, values in found.items()}
    return replace(trial, path=trial.path._replace(measured=measured | {"effective_samples": kept.effective_samples}))


def with_paths(
    study: Study, worlds: Worlds, stored: Sequence[Stored], tell: Tell, seconds: float = math.inf
) -> list[Trial | None]:
    """The trials with their paths, as kept or else computed again.

    One of a batch that did not get its turn within about `seconds` is None.
    """
    if others := [each for each in stored if not each.kept]:
        study.check_trusted(worlds.may_compute)
    computed = iter(_computed_again(study, worlds, others, tell, seconds) if others else ())
    return [_as_kept(each, each.kept, worlds.of(each.point)) if each.kept else next(computed) for each in stored]


def with_plans(study: Study, worlds: Worlds, stored: Sequence[Stored], tell: Tell) -> list[Trial | None]:
    """As `with_paths`, with the controller's plans.

    A store keeps none, so a kept trial is computed again where it should repeat here.
    """

    def repeats(each: Stored) -> bool:
        is_here = each.platform == platform_of(each.wanted.settings, None)
        return is_here and worlds.may_compute and not (world := worlds.of(each.point)).is_rendered and not world.unbuilt

    again = with_paths(study, worlds, [each._replace(kept=None) if repeats(each) else each for each in stored], tell)
    return [
        _as_kept(each, each.kept, trial.world) if each.kept and trial and trial.path.differing else trial
        for each, trial in zip(stored, again, strict=True)
    ]


def _computed_again(
    study: Study, worlds: Worlds, stored: Sequence[Stored], tell: Tell, seconds: float
) -> list[Trial | None]:
    """Computes the trials again, each on the kind of device that it first ran on."""
    places: dict[tuple[str, int | None], list[int]] = {}
    for i, each in enumerate(stored):
        places.setdefault((each.platform["device"], layout_bytes(each.platform)), []).append(i)
    found, changed = dict[int, Trial](), dict[str, None]()
    tell("starting", 0, 0)
    for place, own in places.items():
        paths = _retraced(study, [stored[i].wanted for i in own], *place, tell, seconds / len(places))
        for i, path in zip(own, paths, strict=True):
            point, wanted, platform, _ = stored[i]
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
