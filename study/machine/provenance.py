"""What computed a trial: the versions and the device that its last bits depend on."""

import contextlib
import functools
import platform

import jax
import jaxlib

from mppilab.control.tuned.runtime import users_xla_flags
from mppilab.study.version import VERSION


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return platform.processor()


@functools.cache
def describe_platform(device_bytes: int | None) -> dict[str, str]:
    device = jax.devices()[0]
    return {
        "mppilab": VERSION,
        "python": ".".join(platform.python_version_tuple()[:2]),
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "device": device.platform,
        "hardware": f"{_processor()} {platform.machine()}".strip() if device.platform == "cpu" else device.device_kind,
        "xla_flags": users_xla_flags(),
        "layout": "narrow" if device_bytes is None else f"wide {device_bytes}",
    }


def layout_bytes(described: dict[str, str]) -> int | None:
    """The `device_bytes` that a described platform ran with."""
    return None if described["layout"] == "narrow" else int(described["layout"].split()[1])
