"""`function: sim.py:episode`: a trial is one call of the user's own Python function."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mppilab.study.description import Variable
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import CalledAgain, Pace, Runner, SpecReader, Stopwatch, Workload
from mppilab.study.kinds.plain import results
from mppilab.study.kinds.plain.kind import PlainResults
from mppilab.study.kinds.plain.parameter_draws import draw_variables
from mppilab.study.kinds.plain.settings import FIRST_TRIAL_SECONDS, SECTION, SELECTOR, FunctionSettings
from mppilab.study.machine.devices import Device
from mppilab.study.variables import joined

if TYPE_CHECKING:
    from mppilab.study.files.attachments import Attachments

_SLOW_SECONDS = 600.0  # how long a first trial may take before a warning names it
_LAST = {each.name: each for each in (results.FAILED, results.TRACEBACK)}


class Function(PlainResults[FunctionSettings]):
    name = "function"
    record = FunctionSettings
    sections = (SECTION,)
    implied_by = SECTION
    compiles = False
    selectors: Mapping[str, str] = {SECTION: SELECTOR}
    worker_module = "mppilab.study.kinds.plain.runner"
    doubts = ("the function returns something that is not stored, being no number or vector. `check` names it.",)

    def reader(self, attachments: "Attachments", thorough: bool) -> SpecReader:
        from mppilab.study.kinds.plain.reader import FunctionReader

        return FunctionReader(self, attachments, thorough)

    def variables(self, points: Sequence[FunctionSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        """The stored variables, sorted by name, so that the order in which results arrive does not matter."""
        found = sorted(joined(own_metrics), key=lambda each: (each != results.OUTCOME, each.name))
        return joined([results.TRIAL_SEED], [each for each in found if each.name not in _LAST], _LAST.values())

    def with_found(
        self, variables: tuple[Variable, ...], arrays: Sequence[Mapping[str, np.ndarray]]
    ) -> tuple[Variable, ...]:
        return self.variables([], joined(variables, *map(results.variables_in, arrays)))

    def draws(self, settings: FunctionSettings, files: HeldFiles) -> list[Variable]:
        return draw_variables(settings)

    def workload(self, settings: FunctionSettings) -> Workload:
        return Workload(untimed_seconds=_SLOW_SECONDS, own_limit=FIRST_TRIAL_SECONDS, prefers_cpu=True)

    def group_key(self, settings: FunctionSettings, files: HeldFiles) -> tuple[Hashable, int]:
        return settings.place, 1

    def packages(self, points: Sequence[FunctionSettings], files: HeldFiles) -> set[str]:
        from mppilab.study.files.imports import needed_packages

        references = {f"{each.place}:{each.function}" for each in points}
        return {package for reference in references for package in needed_packages(reference, files)}

    def compile(
        self, points: Sequence[FunctionSettings], files: HeldFiles, device: Device, timeout: float | None
    ) -> Runner:
        from mppilab.study.kinds.plain.runner import FunctionRunner

        return FunctionRunner(points[0], files, device.kind == "gpu", timeout)

    def call_again(self, settings: FunctionSettings, files: HeldFiles, trial: int) -> CalledAgain:
        from mppilab.study.kinds.plain.replay_and_timing import call_again

        return call_again(settings, files, trial)

    def pace(self, points: Sequence[FunctionSettings], files: HeldFiles) -> Pace:
        from mppilab.study.kinds.plain.replay_and_timing import trial_seconds

        return Pace(float(np.mean([trial_seconds(each, files) for each in points])), 0.0)

    def step_times(self, settings: FunctionSettings, files: HeldFiles) -> Stopwatch:
        from mppilab.study.kinds.plain.replay_and_timing import stopwatch

        return stopwatch(settings, files)
