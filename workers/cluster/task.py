"""What runs on a worker. Its process lasts for the run, and with it its device and its compiled programs."""

import functools
import os
import platform
import time
from collections.abc import Sequence

from mppilab.control.tuned.runtime import USABLE_GPU_MEMORY, jax_environment, rounded_memory
from mppilab.study.description import Settings
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Runner
from mppilab.study.kinds.registry import kind_of
from mppilab.workers.cluster.devices import Device
from mppilab.workers.endless_code import EndlessCode, endless_code_stopped
from mppilab.workers.schedule.patience import COMPILE_SECONDS, TRIAL_SECONDS
from mppilab.workers.schedule.pool import Computed, Failure, Joined, Loaded

_MEMORY_SHARES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
_UNREPORTED_GPU_BYTES = 4 << 30  # some of XLA's allocators keep no account


@functools.cache
def start_jax(device: Device) -> int | None:
    """Returns the memory that sizes the wide layout, or None on a CPU."""
    os.environ.update(jax_environment(device.kind))
    if device.kind == "gpu" and not any(map(os.environ.get, _MEMORY_SHARES)):
        os.environ[_MEMORY_SHARES[0]] = f"{USABLE_GPU_MEMORY * device.fraction:.3f}"
    import jax

    if device.kind == "cpu":
        return None
    stats = jax.devices("gpu")[0].memory_stats() or {}
    return rounded_memory(stats.get("bytes_limit") or int(_UNREPORTED_GPU_BYTES * device.fraction))


class TrialRunner:
    """Answers a pool's requests."""

    def __init__(self, files: HeldFiles, device: Device, timeout: float | None = None) -> None:
        self._files, self._device, self._timeout = files, device, timeout
        self._device_bytes: int | None = None
        self._runner: Runner | Failure = Failure("no points are loaded")

    def set_up(self) -> Joined | Failure:
        try:
            self._device_bytes = start_jax(self._device)
        except (RuntimeError, AssertionError) as error:
            cause = str(error).partition("\n")[0] or type(error).__name__
            return Failure(
                f"a worker on {platform.node()} was given a GPU, and JAX finds none there ({cause}). "
                "Install mppilab[cuda] and the NVIDIA driver on that node, or use --device cpu."
            )
        import mppilab.study.kinds.closed_loop.programs.compute  # noqa: F401  # a node that lacks a library fails here, not at a point

        return Joined(platform.node())

    def load(self, points: Sequence[Settings]) -> Loaded:
        try:
            with endless_code_stopped(self._timeout or TRIAL_SECONDS, COMPILE_SECONDS):
                self._runner = kind_of(points[0]).compile(points, self._files, self._device_bytes)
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

        return Failure(describe_failure(error, self._files), endless=isinstance(error, EndlessCode))
