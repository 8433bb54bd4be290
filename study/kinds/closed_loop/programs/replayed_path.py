"""Computes stored trials again, with their paths.

Call `retrace` through `isolated`, so that it runs as a worker would.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mppilab.control.host.loop import HostRecorder
from mppilab.control.protocols.recorder import Job, Recorded, Recorder
from mppilab.control.tuned.operands import split
from mppilab.study.description import OUTCOMES
from mppilab.study.errors import MppilabError
from mppilab.study.files.user_code import describe_failure
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.compute import (
    burn_in,
    host_loop_for,
    is_lasting,
    platform_of,
    program_for,
)
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.kinds.closed_loop.settings import NEVER, LoopSettings
from mppilab.study.machine.stored_programs import compiled_once

# What is measured at each step, by its total's name. The first belongs to a decision, and the rest to a state.
MEASURED = {
    "effective_samples": "effective_samples",
    "mean_cost": "cost",
    "min_clearance": "clearance",
    "tracking_error": "distance",
}

_MOST_HALTS = 1000
_BATCH_SECONDS = 1.0

Results = Mapping[str, np.ndarray]
Tell = Callable[[str, int, int], None]  # what is being done, and how many of how many


class Wanted(NamedTuple):
    """A stored trial to compute again, and the results to compare it with."""

    settings: LoopSettings
    trial: int
    episode: int
    stored: Results
    # Its rank in a batch, whose later ranks are dropped if time runs out; None to get it in full.
    turn: int | None = None
    is_logged: bool = True  # whether the program that computed it had a log, which earlier formats' did not


class Retraced(NamedTuple):
    """A trial's path, computed again or kept by the store. Each array has a row for each of `steps`."""

    steps: np.ndarray
    states: np.ndarray
    controls: np.ndarray  # the one chosen in that state, so NaN in the last
    measured: dict[str, np.ndarray]  # only of a trial in full
    memory: dict[str, np.ndarray]  # likewise: the `plan` that the controller holds, and its `origin`
    outcome: str
    first_step: int  # the step of its trial at which the episode began
    differing: list[str]  # the results that are not as stored
    platform: dict[str, str]
    is_halted: bool = False  # it came from stopping the study's program at each step, and has states alone
    is_kept: bool = False  # the store kept the path, so it was not computed again


def retrace(
    wanted: Sequence[Wanted], files: HeldFiles, device_bytes: int | None, tell: Tell, seconds: float = math.inf
) -> list[Retraced | None]:
    """Computes each wanted trial again. One whose turn did not come within about `seconds` of computing gives None."""
    try:
        return _Retracer(files, device_bytes, tell).every(wanted, seconds)
    except Exception as error:
        raise MppilabError(f"the trial cannot be computed here: {describe_failure(error, files)}") from None


def _differing(first: Results, second: Results) -> list[str]:
    shared = sorted(first.keys() & second.keys())
    return [name for name in shared if not np.array_equal(first[name].ravel(), second[name].ravel(), equal_nan=True)]


def _lengths(results: Results, settings: LoopSettings) -> np.ndarray:
    return np.ravel(results.get("steps", settings.most_steps))


def _added_up(parts: np.ndarray, reductions: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Reduces the steps' measurements to totals, in a trial's own order and precision.

    The trial may still round less, by fusing a product with its sum.
    """
    with np.errstate(all="ignore"):
        sums = np.add.accumulate(parts)[-1]
        ways = {
            "sum": sums,
            "mean": sums / np.float32(len(parts)),
            "min": parts.min(0),
            "max": parts.max(0),
            "last": parts[-1],
        }
    return {name: ways[how][i] for i, (name, how) in enumerate(reductions.items())}


def _one_earlier(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[1:], np.full_like(values[:1], np.nan)])


class _Retracer:
    def __init__(self, files: HeldFiles, device_bytes: int | None, tell: Tell) -> None:
        self._files, self._device_bytes, self._tell = files, device_bytes, tell
        self._recorders: dict[Hashable, Recorder | HostRecorder] = {}
        self._points: dict[int, tuple[Recorder | HostRecorder, Any]] = {}

    def every(self, wanted: Sequence[Wanted], seconds: float) -> list[Retraced | None]:
        points = {id(each.settings): each.settings for each in wanted}
        for number, settings in enumerate(points.values()):
            self._tell("compiling", number, len(points))
            self._prepare(settings)
        found = {i: self._in_full(each) for i, each in enumerate(wanted) if each.turn is None}
        turns = sorted({each.turn for each in wanted if each.turn is not None})
        began, taken, size = time.monotonic(), 0, 1
        while taken < len(turns) and size:
            due = set(turns[taken : taken + size])
            batch = [i for i, each in enumerate(wanted) if each.turn in due]
            for recorder in self._recorders.values():
                own = iter(i for i in batch if self._points[id(wanted[i].settings)][0] is recorder)
                while part := list(itertools.islice(own, recorder.capacity if size > 1 else 1)):
                    self._tell("trials", len(found), len(wanted))
                    paths = recorder.run([self._job(wanted[i]) for i in part], lambda _: None)
                    found |= {i: self._confirmed(wanted[i], path) for i, path in zip(part, paths, strict=True)}
            taken, spent = taken + size, time.monotonic() - began
            size = int(min(max(_BATCH_SECONDS * taken / spent, 1), max(seconds - spent, 0) * taken / spent))
        return [found.get(i) for i in range(len(wanted))]

    def _prepare(self, settings: LoopSettings) -> None:
        files = self._files
        if settings.system.plain_python:
            loop, (point,) = host_loop_for([settings], files)
            self._points[id(settings)] = self._recorders.setdefault(loop, HostRecorder(loop)), point
            return
        outline, operands = split(prepared(settings, files, NEVER, burn_in(settings, files, self._device_bytes)))
        builders = builders_of(settings, files)
        if (builders, outline) not in self._recorders:
            identity = ("recorder", outline, self._device_bytes) if is_lasting(settings) else None
            cache = functools.partial(compiled_once, identity)
            self._recorders[builders, outline] = Recorder(builders, outline, operands, self._device_bytes, cache)
        self._points[id(settings)] = self._recorders[builders, outline], operands

    def _job(self, wanted: Wanted) -> Job:
        leg = wanted.episode if wanted.settings.is_steered else None
        return Job(self._points[id(wanted.settings)][1], wanted.trial, leg)

    def _in_full(self, wanted: Wanted) -> Retraced:
        """Retraces one trial with each step's measurements.

        Unless those add up to the stored bits, a second run computes the totals to compare.
        """
        recorder, total = self._points[id(wanted.settings)][0], int(_lengths(wanted.stored, wanted.settings).sum())

        def run(forgets: bool) -> Recorded:
            done = 0

            def advanced(steps: int) -> None:
                nonlocal done
                self._tell("steps", done := done + steps, total)

            return recorder.run([self._job(wanted)], advanced, forgets)[0]

        recorded = run(forgets=True)
        if not recorder.measured:
            return self._confirmed(wanted, recorded)
        totals = recorded.log["totals"]
        if wanted.stored["steps"].ndim == 0:  # the totals of its one episode are its results
            recorded.results.update(_added_up(totals[1:], recorder.measured))
        path = self._confirmed(wanted, run(forgets=False) if _differing(wanted.stored, recorded.results) else recorded)
        if path.is_halted:
            return path
        totals[0] = np.nan
        measured = {name: totals[:, list(recorder.measured).index(total)] for total, name in MEASURED.items()}
        measured["effective_samples"] = _one_earlier(measured["effective_samples"])
        memory = {name: values for name, values in recorded.log.items() if name in ("plan", "origin")}
        return path._replace(measured=measured, memory=memory)

    def _own_program(self, wanted: Wanted, halt: int = NEVER) -> Results:
        program, operands = program_for([wanted.settings], self._files, self._device_bytes, halt, wanted.is_logged)
        return {name: values[0, 0] for name, values in program.run(operands, wanted.trial, 1).items()}

    def _confirmed(self, wanted: Wanted, recorded: Recorded) -> Retraced:
        """Compares a recorded path with the stored results, and returns it with any that differ.

        The recorder is other machine code than the study's, and may round differently. Where the two disagree, the
        study's own program decides.
        """
        (results, log), is_halted = recorded, False
        steps, states, controls = np.arange(len(log["state"])), log["state"], _one_earlier(log["control"])
        if _differing(wanted.stored, results) and not _differing(wanted.stored, own := self._own_program(wanted)):
            if not {"state", "steps"} & set(_differing(own, results)):
                results = dict(own)  # a measurement was rounded differently, and the path was not
            elif wanted.turn is None:
                results, is_halted = dict(own), True
                steps, states = self._halted(wanted, own, states[0])
                controls = np.full((len(steps), controls.shape[1]), np.nan, np.float32)
        if "outcome" in results:
            outcome = OUTCOMES[np.ravel(results["outcome"])[wanted.episode]]
        else:
            outcome = "diverged" if results["diverged"] else "finished"
        earlier = int(_lengths(results, wanted.settings)[: wanted.episode].sum())
        lanes = self._points[id(wanted.settings)][0].capacity
        differing = _differing(wanted.stored, results)
        platform = platform_of(wanted.settings, self._device_bytes, lanes)
        return Retraced(steps, states, controls, {}, {}, outcome, earlier, differing, platform, is_halted)

    def _halted(self, wanted: Wanted, results: Results, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finds an episode's steps and states by rerunning the study's program, stopped later each time."""
        lengths, states = _lengths(results, wanted.settings), [start]
        steps = np.unique(np.linspace(0, lengths[wanted.episode], _MOST_HALTS).round().astype(int))
        for step in steps[1:]:
            self._tell("steps", int(step), int(steps[-1]))
            states.append(self._own_program(wanted, int(lengths[: wanted.episode].sum() + step))["state"])
        return steps, np.array(states)
