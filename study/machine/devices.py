"""The device that a worker holds, and how JAX is started on it."""

import functools
import math
import os
from collections.abc import Mapping
from typing import NamedTuple

from mppilab.control.tuned.runtime import USABLE_GPU_MEMORY, jax_environment, rounded_memory

_MEMORY_SHARES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
_UNREPORTED_GPU_BYTES = 4 << 30  # some of XLA's allocators keep no account


class Device(NamedTuple):
    kind: str  # "cpu" or "gpu"
    fraction: float = 1.0  # of a GPU, for each worker

    @property
    def resource(self) -> str:
        return self.kind.upper()

    @property
    def request(self) -> dict[str, float]:
        # A GPU worker asks for no CPU, so that a node's cores never limit how many share its GPU.
        return {"num_cpus": 1} if self.kind == "cpu" else {"num_cpus": 0, "num_gpus": self.fraction}

    def slots(self, resources: Mapping[str, float]) -> int:
        each = 1 if self.kind == "cpu" else math.floor(1 / self.fraction + 1e-9)
        return int(resources.get(self.resource, 0)) * each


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
