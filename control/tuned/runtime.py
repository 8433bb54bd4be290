"""The environment that a process needs, before JAX starts in it, to run trials at full speed.

It does not import JAX. Results can differ in their last bits without it, so stored trials are only ever
computed in processes that have it.
"""

import os
from collections.abc import Mapping
from pathlib import Path

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop that touches fewer bytes than this into one kernel. Otherwise it schedules every
# operation of a control step on its own, which costs several times the step's arithmetic.
_WHOLE_LOOPS = f"xla_cpu_small_while_loop_byte_threshold={2**50}"


def _with_whole_loops(flags: str) -> str:
    if "xla_cpu_small_while_loop_byte_threshold" in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS},")
    return f"{flags} {_EXTRA_OPTIONS}{_WHOLE_LOOPS}".strip()


def cache_folder() -> Path:
    """Where compiled programs are kept between runs."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mppilab"
    return Path(os.environ.get("MPPILAB_CACHE") or default)


def jax_environment(device: str, current: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Variables to set for `device`, "cpu" or "gpu". The user's own XLA flags are kept."""
    # Without JAX_PLATFORMS, a missing CUDA plugin falls back to the CPU and a CPU worker grabs the GPU.
    variables = {"JAX_PLATFORMS": "cuda,cpu" if device == "gpu" else "cpu", "JAX_ENABLE_X64": "0"}
    if device == "cpu":
        variables |= {"PJRT_NPROC": "1", "XLA_FLAGS": _with_whole_loops(current.get("XLA_FLAGS", ""))}
    return variables
