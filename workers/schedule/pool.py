"""What the scheduler needs from a pool of workers, and what they answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from mppilab.study.description import Settings


class Joined(NamedTuple):
    """The worker is set up, and holds its device from now on."""

    host: str
    device: str = ""  # which of the host's GPUs, if any


class Loaded(NamedTuple):
    """The worker has finished compiling. If that failed, each `run` says so."""


class Computed(NamedTuple):
    arrays: dict[str, Any]  # each (points, trials, ...)
    seconds: float  # without compiling
    fewest: int  # trials that keep the device full
    platform: dict[str, str]


class Failure(NamedTuple):
    """A block failed, or in place of `Joined`, the worker's set-up did. The worker lives on."""

    message: str
    endless: bool = False  # the user's code was stopped because it did not return
    short_of_memory: bool = False  # its GPU has less room than it claimed, as when another program uses it


class Lost(NamedTuple):
    """The worker or its node died. It is the worker's last reply."""

    message: str


Reply = Joined | Loaded | Computed | Failure | Lost


class Supply(NamedTuple):
    slots: int  # workers that the present nodes have room for
    shared: bool = False  # other jobs may hold that room
    elastic: bool = False  # an autoscaler may add nodes
    launching: bool = False
    awaited: str = "a worker"
    trouble: str = ""  # the autoscaler's last error
    failed_set_up: str = ""  # why no more nodes are to be asked for


class Pool(Protocol):
    """A source of workers.

    Each answers every request once, and in order, and runs any settings that use the pool's files.
    """

    on_gpus: bool

    def supply(self) -> Supply: ...

    def hire(self) -> int:
        """Asks for a worker, and returns its number. Until it joins, it is an autoscaler's demand."""

    def dismiss(self, worker: int) -> None:
        """Ends the worker, whatever it is doing. It replies no more."""

    def load(self, worker: int, points: Sequence[Settings]) -> None: ...

    def run(self, worker: int, first: int, count: int) -> None:
        """Asks the worker for `count` trials from `first`, of the points that it loaded last."""

    def replies(self, timeout: float) -> list[tuple[int, Reply]]: ...
