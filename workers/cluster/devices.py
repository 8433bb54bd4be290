"""Which device a run's workers use, and how many of them the cluster has or can get."""

import importlib.metadata
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from mppilab.study.errors import InputError, MppilabWarning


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


def choose_device(
    asked: str, fraction: float, present: Mapping[str, float], possible: Mapping[str, float], embedded: bool
) -> Device:
    """`possible` is the most that the cluster's autoscaler can bring."""
    if asked != "auto":
        return Device(asked, fraction)
    if present.get("GPU") and embedded and not has_cuda_plugin():
        message = "this machine has a GPU but JAX has no CUDA plugin, so the CPU is used. Install mppilab[cuda]."
        warnings.warn(message, MppilabWarning, stacklevel=2)
        return Device("cpu")
    return Device("gpu", fraction) if present.get("GPU") or possible.get("GPU") else Device("cpu")


def check_supply(device: Device, present: Mapping[str, float], possible: Mapping[str, float], embedded: bool) -> None:
    """Ray would wait for ever on a request that no node can meet."""
    if not device.slots(present) and not device.slots(possible):
        other = "cpu" if device.kind == "gpu" else "gpu"
        if embedded:
            raise InputError(f"this machine has no {device.resource} that Ray can see. Use --device {other}.")
        raise InputError(
            f"the cluster has no {device.resource}, and no autoscaler that could add one. Add a node, "
            f"use --device {other}, or give --wait SECONDS if a node is on its way."
        )
