"""What runs on a worker. Its process lasts for the run, and with it its device and its compiled programs."""

import os
import platform
import time
from collections.abc import Sequence

from mppilab.study.description import Settings
from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Runner
from mppilab.study.kinds.registry import KINDS
from mppilab.study.machine.devices import Device, is_out_of_memory
from mppilab.workers.endless_code import EndlessCode, endless_code_stopped
from mppilab.workers.schedule.pool import Computed, Failure, Joined, Loaded
from mppilab.workers.schedule.time_limits import COMPILE_SECONDS, TRIAL_SECONDS


class TrialRunner:
    """Answers a pool's requests."""

    def __init__(self, protocol: str, files: HeldFiles, device: Device, timeout: float | None = None) -> None:
        self._kind, self._files, self._device, self._timeout = KINDS[protocol], files, device, timeout
        self._runner: Runner | Failure = Failure("no points are loaded")

    def set_up(self) -> Joined | Failure:
        if home := os.environ.get("MPPILAB_USERS_HOME"):  # an embedded Ray has its own, which lacks the user's files
            os.environ["HOME"] = home
        try:
            self._kind.set_up(self._device)
        except MppilabError as error:
            return Failure(str(error))
        return Joined(platform.node())

    def load(self, points: Sequence[Settings]) -> Loaded:
        try:
            with endless_code_stopped(self._timeout or TRIAL_SECONDS, COMPILE_SECONDS):
                self._runner = self._kind.compile(points, self._files, self._device, self._timeout)
        except Exception as error:
            self._runner = self._failure(error)
        return Loaded()

    def run(self, first: int, count: int) -> Computed | Failure:
        if isinstance(runner := self._runner, Failure):
            return runner
        started = time.perf_counter()
        try:
            arrays = runner.run(first, count)
        except Exception as error:
            return self._failure(error)
        return Computed(arrays, time.perf_counter() - started, runner.fewest, runner.platform)

    def _failure(self, error: Exception) -> Failure:
        from mppilab.study.files.user_code import describe_failure

        short_of_memory = self._device.kind == "gpu" and is_out_of_memory(error)
        return Failure(describe_failure(error, self._files), isinstance(error, EndlessCode), short_of_memory)
