"""Blocks as Ray tasks. Tasks, unlike actors, reach new nodes and tell an autoscaler what is needed."""

import time
from collections.abc import Callable, Hashable
from typing import Any

import ray

from mppilab.study.description import Study
from mppilab.workers.cluster.devices import Device
from mppilab.workers.cluster.task import Failure, run_block
from mppilab.workers.schedule.dispatch import Lost, Outcome
from mppilab.workers.schedule.plan import Block

_SLOTS_FRESH_SECONDS = 1.0
_LOST = (
    ray.exceptions.WorkerCrashedError,
    ray.exceptions.NodeDiedError,
    ray.exceptions.ObjectLostError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.LocalRayletDiedError,
)


def possible_resources() -> dict[str, float]:
    """The most that the cluster's autoscaler may add. Empty without one."""
    return dict(ray._private.state.state.get_max_resources_from_cluster_config() or {})


class RayPool:
    def __init__(self, study: Study, device: Device, function: Callable[..., Any] = run_block) -> None:
        self.device, self._study, self._files = device, study, ray.put(study.files)
        # max_calls=0 keeps GPU workers warm. Retries are ours, since Ray's are endless after memory kills.
        self._task = ray.remote(max_calls=0, max_retries=0, **device.request)(function)  # type: ignore[call-overload]
        self._slots, self._counted = 0, -_SLOTS_FRESH_SECONDS

    def slots(self) -> int:
        if time.monotonic() - self._counted >= _SLOTS_FRESH_SECONDS:
            self._slots, self._counted = self.device.slots(ray.cluster_resources()), time.monotonic()
        return self._slots

    def start(self, block: Block) -> Hashable:
        settings = [self._study.points[number].settings for number in block.points]
        return self._task.remote(settings, self._files, block.first, block.count, self.device)

    def finished(self, handles: list[Any], timeout: float) -> list[tuple[Hashable, Outcome]]:
        ready = ray.wait(handles, timeout=timeout)[0]
        if ready and len(handles) > 1:
            ready = ray.wait(handles, num_returns=len(handles), timeout=0)[0]
        return [(handle, self._outcome(handle)) for handle in ready]

    @staticmethod
    def _outcome(handle: Any) -> Outcome:
        try:
            return ray.get(handle)
        except _LOST as error:
            out_of_memory = isinstance(error, ray.exceptions.OutOfMemoryError)
            return Lost("its worker ran out of memory; use fewer --workers" if out_of_memory else "its worker died")
        except ray.exceptions.RayError as error:
            cause = str(getattr(error, "cause", None) or error).strip().splitlines()[-1]
            return Failure(
                f"a worker cannot run mppilab: {cause}. Install the same versions on every node.", fatal=True
            )
