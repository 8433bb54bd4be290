"""Outlives a driver just long enough to end its embedded Ray and remove Ray's folder.

When a driver is killed, Ray's two agents spend a minute trying to report it to a head that is gone.
"""

import contextlib
import os
import select
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_STARTING_SECONDS, _RUNNING_SECONDS = 0.2, 5.0  # between looks at the processes
_STARTED = 4  # processes: the head, the node and its two agents


@contextlib.contextmanager
def reaped(folder: Path) -> Iterator[None]:
    """The reaper acts when its input closes, which it does however this process ends."""
    command = [sys.executable, "-P", __file__, str(os.getpid()), str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _started_for(driver: psutil.Process, folder: str) -> Iterator[psutil.Process]:
    """The driver's children that were given Ray's folder, and all of theirs."""
    for child in driver.children():
        if child.pid != os.getpid() and any(folder in argument for argument in child.cmdline()):
            yield from (child, *child.children(recursive=True))


def _reap(driver_id: int, folder: str) -> None:
    seen: set[psutil.Process] = set()
    while not select.select([sys.stdin], [], [], _STARTING_SECONDS if len(seen) < _STARTED else _RUNNING_SECONDS)[0]:
        with contextlib.suppress(psutil.Error):
            seen.update(_started_for(psutil.Process(driver_id), folder))
    for process in seen:
        with contextlib.suppress(psutil.Error):  # psutil refuses an id that another process has taken since
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _reap(int(sys.argv[1]), sys.argv[2])
