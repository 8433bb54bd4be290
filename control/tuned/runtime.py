"""The environment that a process needs, before JAX starts in it, to run trials at full speed.

It does not import JAX. Results can differ in their last bits without it, so stored trials are only ever
computed in processes that have it.
"""

import contextlib
import os
import platform
import zlib
from collections.abc import Mapping
from pathlib import Path

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop that touches fewer bytes than this into one kernel. Otherwise it schedules every
# operation of a control step on its own, which costs several times the step's arithmetic.
_WHOLE_LOOPS = f"xla_cpu_small_while_loop_byte_threshold={2**50}"
# Atomic additions, and kernels chosen by timing them, would change low bits from run to run.
_REPEATABLE_GPU = ("--xla_gpu_deterministic_ops=true", "--xla_gpu_autotune_level=0")
_CACHE_BYTES = 1 << 30

USABLE_GPU_MEMORY = 0.9


def _with_whole_loops(flags: str) -> str:
    if "xla_cpu_small_while_loop_byte_threshold" in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS},")
    return f"{flags} {_EXTRA_OPTIONS}{_WHOLE_LOOPS}".strip()


def _with_repeatable_gpu(flags: str) -> str:
    return " ".join([flags, *(own for own in _REPEATABLE_GPU if own.partition("=")[0] not in flags)]).strip()


def users_xla_flags() -> str:
    """XLA's flags without our own."""
    flags = os.environ.get("XLA_FLAGS", "").replace(f"{_WHOLE_LOOPS},", "")
    for own in (_EXTRA_OPTIONS + _WHOLE_LOOPS, *_REPEATABLE_GPU):
        flags = flags.replace(own, "")
    return flags.strip()


def rounded_memory(usable: int) -> int:
    """Rounds a GPU's usable bytes down to a power of two, so that similar GPUs compile the same shapes."""
    return 1 << usable.bit_length() - 1


def cache_folder() -> Path:
    """Where compiled programs are kept between runs."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mppilab"
    return Path(os.environ.get("MPPILAB_CACHE") or default)


def _cache_variables() -> dict[str, str]:
    """The environment variables for JAX's compilation cache, or none if its folder cannot be written.

    Each kind of processor has its own folder, since a home may be shared between machines.
    """
    features = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features += next(line for line in lines if line.startswith(("flags", "Features")))
    folder = cache_folder() / f"{zlib.crc32(features.encode()):08x}"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return {}
    return {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_COMPILATION_CACHE_MAX_SIZE": str(_CACHE_BYTES)}


def jax_environment(device: str, current: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Variables to set for `device`, "cpu" or "gpu". The user's own XLA flags are kept."""
    # Without JAX_PLATFORMS, a missing CUDA plugin falls back to the CPU and a CPU worker grabs the GPU.
    variables = {"JAX_PLATFORMS": "cuda,cpu" if device == "gpu" else "cpu", "JAX_ENABLE_X64": "0"}
    variables |= _cache_variables()
    if device == "cpu":
        variables |= {"PJRT_NPROC": "1", "XLA_FLAGS": _with_whole_loops(current.get("XLA_FLAGS", ""))}
    else:
        variables["XLA_FLAGS"] = _with_repeatable_gpu(current.get("XLA_FLAGS", ""))
    return variables
