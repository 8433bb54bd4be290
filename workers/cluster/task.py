"""What runs on a worker. Its process outlives the task, and with it the compiled programs."""

import functools
import os
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from mppilab.control.tuned.runtime import jax_environment
from mppilab.study.description import Settings
from mppilab.study.held_files import HeldFiles
from mppilab.workers.cluster.devices import Device

_USABLE_GPU_MEMORY = 0.9  # the rest is for the CUDA contexts


class Computed(NamedTuple):
    arrays: dict[str, Any]  # each (points, trials, ...)
    seconds: float  # without compiling
    fewest: int  # trials that keep the device full
    platform: dict[str, str]


class Failure(NamedTuple):
    message: str
    fatal: bool = False  # for every point, not only this block's


@functools.cache
def start_jax(device: Device) -> int | None:
    """Returns the memory that sizes the wide layout, or None on a CPU."""
    os.environ.update(jax_environment(device.kind))
    if device.kind == "gpu":
        os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{_USABLE_GPU_MEMORY * device.fraction:.3f}"
    import jax

    if device.kind == "cpu":
        return None
    limit = (jax.devices("gpu")[0].memory_stats() or {})["bytes_limit"]
    return 1 << limit.bit_length() - 1  # rounded, so that like GPUs compile like shapes


def run_block(
    points: Sequence[Settings], files: HeldFiles, first: int, count: int, device: Device
) -> Computed | Failure:
    try:
        device_bytes = start_jax(device)
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        return Failure(
            f"a worker on {os.uname().nodename} was given a GPU, and JAX finds none there ({cause}). "
            "Install mppilab[cuda] and the NVIDIA driver on that node, or use --device cpu.",
            fatal=True,
        )
    from mppilab.study.trials.compute import program_for
    from mppilab.study.trials.plugins import describe_failure
    from mppilab.study.trials.provenance import describe_platform

    try:
        program, operands = program_for(points, files, device_bytes)
        program.compile()
        started = time.perf_counter()
        arrays = program.run(operands, first, count)
    except Exception as error:
        return Failure(describe_failure(error, files))
    del arrays["state"]  # for replay alone
    fewest = 1 if device_bytes is None else program.capacity
    return Computed(arrays, time.perf_counter() - started, fewest, describe_platform(device_bytes))
