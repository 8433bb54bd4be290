"""Workers as Ray actors. An actor keeps its lease for life, so the GPU that CUDA bound is the one it holds."""

import contextlib
import itertools
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import ray

from mppilab.study.description import Settings
from mppilab.study.held_files import HeldFiles
from mppilab.study.machine.devices import Device
from mppilab.workers.cluster.trial_runner import TrialRunner
from mppilab.workers.schedule.pool import Failure, Joined, Lost, Reply, Supply

_SUPPLY_FRESH_SECONDS = 1.0
_SUPPLY_SHARE = 0.05  # of the driver's time, since a large cluster's state is slow to read


def _actor_class() -> type:
    # Ray sends a local class by value. So a node that cannot import mppilab still starts the actor and says why.
    class Worker:
        def __init__(self, folders: list[str]) -> None:
            sys.path += [each for each in folders if each not in sys.path]  # last, so that they shadow no library

        def set_up(self, runner: Any, *arguments: Any) -> Any:
            self._runner = runner(*arguments)
            return self._runner.set_up(), ray.get_runtime_context().get_node_id(), str(ray.get_gpu_ids())

        def load(self, points: Any) -> Any:
            return self._runner.load(points)

        def run_block(self, first: int, count: int) -> Any:
            return self._runner.run(first, count)

    return Worker


def _drivers_folders() -> list[str]:
    """The driver's import path without its libraries.

    A plug-in may import what the driver can, but each node has its own libraries.
    """
    libraries = tuple(os.path.join(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix))
    folders = []
    for entry in sys.path:
        with contextlib.suppress(FileNotFoundError):  # the working folder is gone
            folders.append(os.path.abspath(entry))
    return [folder for folder in folders if not folder.startswith(libraries)]


class RayPool:
    def __init__(self, device: Device, supply: Callable[[], Supply], runner: Callable[..., Any] = TrialRunner) -> None:
        self.on_gpus = device.kind == "gpu"
        self._device, self._read_supply, self._runner = device, supply, runner
        self._class: Any = ray.remote(**device.request)(_actor_class())  # type: ignore[call-overload]
        self._numbers = itertools.count()
        self._actors: dict[int, Any] = {}
        self._asked: dict[int, deque[Any]] = {}
        self._warm: list[Any] = []
        self._arguments: tuple[Any, ...] = ()
        self._supply, self._supply_stale = Supply(0, shared=True), 0.0

    def serving(self, protocol: str, files: HeldFiles, timeout: float | None = None) -> "RayPool":
        """Readies the pool for a study, whose files go to each worker once. An earlier study's workers stay warm."""
        self._warm += self._actors.values()
        self._actors, self._asked, self._arguments = {}, {}, (protocol, ray.put(files), self._device, timeout)
        return self

    def supply(self) -> Supply:
        if (started := time.monotonic()) >= self._supply_stale:
            with contextlib.suppress(ray.exceptions.RayError):  # a busy head is no reason to end the run
                self._supply = self._read_supply()
            self._supply_stale = started + max(_SUPPLY_FRESH_SECONDS, (time.monotonic() - started) / _SUPPLY_SHARE)
        return self._supply

    def hire(self) -> int:
        number = next(self._numbers)
        actor = self._warm.pop() if self._warm else self._class.remote(_drivers_folders())
        self._actors[number], self._asked[number] = actor, deque([actor.set_up.remote(self._runner, *self._arguments)])
        return number

    def dismiss(self, worker: int) -> None:
        if actor := self._actors.pop(worker, None):
            del self._asked[worker]
            ray.kill(actor)

    def load(self, worker: int, points: Sequence[Settings]) -> None:
        self._asked[worker].append(self._actors[worker].load.remote(points))

    def run(self, worker: int, first: int, count: int) -> None:
        self._asked[worker].append(self._actors[worker].run_block.remote(first, count))

    def replies(self, timeout: float) -> list[tuple[int, Reply]]:
        oldest = {asked[0]: worker for worker, asked in self._asked.items() if asked}
        if not oldest:
            time.sleep(timeout)
            return []
        ready = ray.wait(list(oldest), timeout=timeout)[0]
        if ready and len(oldest) > 1:
            ready = ray.wait(list(oldest), num_returns=len(oldest), timeout=0)[0]
        return [(oldest[each], self._reply(oldest[each])) for each in ready]

    def _reply(self, worker: int) -> Reply:
        try:
            reply = ray.get(self._asked[worker].popleft())
        except ray.exceptions.RayTaskError as error:
            cause = str(error.cause).strip().rpartition("\n")[2] or type(error.cause).__name__
            return Failure(f"a worker cannot run mppilab: {cause}. Install the same versions on every node.")
        except ray.exceptions.RayError as error:
            self.dismiss(worker)
            out_of_memory = isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error)
            return Lost("its worker ran out of memory; use fewer --workers" if out_of_memory else "its worker died")
        if type(reply) is not tuple:
            return reply
        joined, node, gpus = reply
        return Joined(f"{joined.host} (node {node[:8]})", gpus) if isinstance(joined, Joined) else joined
