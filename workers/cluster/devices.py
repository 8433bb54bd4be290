"""Which device a run's workers use, and how many of them the cluster has or can get."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping

from mppilab.study.description import Study
from mppilab.study.errors import InputError, MppilabWarning
from mppilab.study.machine.devices import Device, has_cuda_plugin
from mppilab.workers.options import Options


def suited_to(study: Study, options: Options) -> Options:
    """The options with the device set to the CPU, if the trials need or prefer that.

    Raises InputError if a GPU was asked for and the trials cannot use one. The trials are never changed to suit the
    device.
    """
    from mppilab.study.kinds.registry import kind_of  # Ray starts before NumPy is imported

    workloads = [kind_of(study).workload(point.settings) for point in study.points]
    reason = next((each.cpu_only for each in workloads if each.cpu_only), "")
    if reason and options.device == "gpu":
        raise InputError(reason)
    if options.device == "gpu" or not (reason or any(each.prefers_cpu for each in workloads)):
        return options
    return dataclasses.replace(options, device="cpu")


def choose_device(options: Options, present: Mapping[str, float], can_add: Callable[[Device], bool]) -> Device:
    """The device for the workers.

    It refuses one that no node has or can get, for which Ray would wait for ever. `can_add` asks the autoscaler.
    """
    gpu, embedded = Device("gpu", options.gpu_fraction), options.address is None
    if options.device != "auto":
        device = gpu if options.device == "gpu" else Device("cpu")
    elif gpu.slots(present) and embedded and not has_cuda_plugin():
        message = "this machine has a GPU but JAX has no CUDA plugin, so the CPU is used. Install mppilab[cuda]."
        warnings.warn(message, MppilabWarning, stacklevel=2)
        device = Device("cpu")
    elif gpu.slots(present) or can_add(gpu):
        return gpu
    else:
        device = Device("cpu")
    if device.slots(present) or (options.wait is not None and not embedded) or can_add(device):
        return device
    other = "cpu" if device.kind == "gpu" else "gpu"
    if embedded:
        raise InputError(f"this machine has no {device.resource} that Ray can see. Use --device {other}.")
    raise InputError(
        f"the cluster has no {device.resource}, and no autoscaler that could add one. Add a node, "
        f"use --device {other}, or give --wait SECONDS if a node is on its way."
    )
