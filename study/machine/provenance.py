"""What computed a trial: the versions and the device that its last bits depend on."""

import contextlib
import functools
import platform

from mppilab.control.tuned.runtime import users_xla_flags
from mppilab.study.version import VERSION


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return platform.processor()


@functools.cache
def describe_host() -> dict[str, str]:
    python, hardware = ".".join(platform.python_version_tuple()[:2]), f"{_processor()} {platform.machine()}".strip()
    return {"mppilab": VERSION, "python": python, "hardware": hardware}


@functools.cache
def describe_platform(device_bytes: int | None) -> dict[str, str]:
    import jax
    import jaxlib

    device, host = jax.devices()[0], describe_host()
    return {
        "mppilab": host["mppilab"],
        "python": host["python"],
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "device": device.platform,
        "hardware": host["hardware"] if device.platform == "cpu" else device.device_kind,
        "xla_flags": users_xla_flags(),
        "layout": "narrow" if device_bytes is None else f"wide {device_bytes}",
    }


def layout_bytes(described: dict[str, str]) -> int | None:
    """The `device_bytes` that a described platform ran with."""
    return None if described["layout"] == "narrow" else int(described["layout"].split()[1])
