"""The device that a worker holds, and how JAX is started on it."""

import functools
import importlib.metadata
import logging
import logging.handlers
import math
import os
import platform
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from mppilab.control.tuned.runtime import USABLE_GPU_MEMORY, jax_environment, rounded_memory
from mppilab.study.errors import MppilabError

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


def has_cuda_plugin() -> bool:
    return any("cuda" in plugin.name for plugin in importlib.metadata.entry_points(group="jax_plugins"))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether XLA, or one of CUDA's libraries under it, found no room on the device."""
    said = re.search(r"RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED|[Oo]ut of memory", str(error))
    return bool(said) and type(error).__name__ in ("JaxRuntimeError", "XlaRuntimeError", "ValueError")


def _no_gpu(errors: list[BaseException]) -> MppilabError:
    reasons = "; ".join(" ".join(str(each).split()) or type(each).__name__ for each in errors)
    if not has_cuda_plugin():
        fix = "Install mppilab[cuda] and the NVIDIA driver on that node"
    elif os.environ.get("LD_LIBRARY_PATH"):
        fix = "Check `nvidia-smi` there, and try without its LD_LIBRARY_PATH, which can hide pip's CUDA libraries"
    else:
        fix = "Its CUDA plugin is installed, so check `nvidia-smi` there"
    return MppilabError(
        f"a worker on {platform.node()} was given a GPU, and JAX finds none there ({reasons}). "
        f"{fix}, or use --device cpu."
    )


def _first_gpu() -> Any:
    """JAX's first GPU, or an error that says why there is none.

    JAX only logs why a plugin failed to start, so the log is read.
    """
    import jax

    logger, log = logging.getLogger("jax"), logging.handlers.BufferingHandler(capacity=1000)
    log.setLevel(logging.WARNING)
    logger.addHandler(log)
    try:
        return jax.devices("gpu")[0]
    except (RuntimeError, AssertionError) as error:
        logged = [each.exc_info[1] for each in log.buffer if each.exc_info and each.exc_info[1]]
        raise _no_gpu([*logged, error]) from None
    finally:
        logger.removeHandler(log)


@functools.cache
def start_jax(device: Device) -> int | None:
    """Sets JAX's environment for the device and imports it.

    Returns the bytes that size the wide layout, or None on a CPU.
    """
    os.environ.update(jax_environment(device.kind))
    if device.kind == "gpu" and not any(map(os.environ.get, _MEMORY_SHARES)):
        os.environ[_MEMORY_SHARES[0]] = f"{USABLE_GPU_MEMORY * device.fraction:.3f}"
    import jax  # noqa: F401 (it reads some of those variables as it is imported)

    if device.kind == "cpu":
        return None
    stats = _first_gpu().memory_stats() or {}
    return rounded_memory(stats.get("bytes_limit") or int(_UNREPORTED_GPU_BYTES * device.fraction))
