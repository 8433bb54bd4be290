"""The process that holds an embedded Ray.

It prints Ray's address, and ends all of Ray when its input closes, which it does however the driver ends. It runs as a
script, and imports nothing of mppilab.
"""

import contextlib
import importlib.util
import json
import os
import shutil
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import psutil

_WORKER_BYTES = 500 << 20
_STORE_BYTES_A_WORKER, _LEAST_STORE_BYTES, _MOST_STORE_BYTES = 100 << 20, 400 << 20, 2 << 30
_STORE_SHARE = 0.2  # of the memory


def default_workers(cores: int, memory: int) -> int:
    return max(min(cores, int(memory * (1 - _STORE_SHARE)) // _WORKER_BYTES), 1)


def object_store_bytes(workers: int, memory: int) -> int:
    """The size of Ray's object store: room for the study's files, and for results on their way.

    Ray puts on disk what does not fit.
    """
    wanted = min(max(_STORE_BYTES_A_WORKER * workers, _LEAST_STORE_BYTES), _MOST_STORE_BYTES)
    return max(min(wanted, int(_STORE_SHARE * memory)), _STORE_BYTES_A_WORKER)


def _internals() -> Any:
    """Imports `ray_internals.py` by its path, since mppilab may be on the driver's path alone."""
    spec = importlib.util.spec_from_file_location("internals", Path(__file__).with_name("ray_internals.py"))
    assert spec and spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def _start(folder: str, workers: int | None) -> Any:
    internals = _internals()
    cores, memory = internals.cores_and_memory()
    if hasattr(os, "sched_getaffinity"):  # the cores that a scheduler has pinned us to
        cores = min(cores, len(os.sched_getaffinity(0)))
    workers = workers or default_workers(cores, memory)
    store_bytes = object_store_bytes(workers, memory)
    return internals.start_head(folder, num_cpus=workers, object_store_memory=store_bytes, include_dashboard=False)


def end_descendants(parent: psutil.Process) -> None:
    """Kills every descendant of the process.

    Each is stopped before its children are listed, so that none can start another or be orphaned unseen.
    """
    found, unlisted = [], [parent]
    while unlisted:
        with contextlib.suppress(psutil.Error):
            for child in unlisted.pop().children():
                found.append(child)
                unlisted.append(child)
                with contextlib.suppress(psutil.Error):
                    child.suspend()
    for process in found:
        with contextlib.suppress(psutil.Error):  # psutil refuses an id that another process has taken since
            process.kill()


def _main(folder: str, workers: int | None) -> None:
    def end(*_: object) -> None:
        end_descendants(psutil.Process())
        with contextlib.suppress(ChildProcessError):
            while True:
                os.wait()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    def await_driver() -> None:
        os.read(0, 1)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    answer = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, end)
    waiting = threading.Thread(target=await_driver)
    waiting.start()
    try:
        node = _start(folder, workers)
        signal.signal(signal.SIGTERM, end)  # `ray.init` takes it
        said = {"address": node.gcs_address}
    except Exception as error:
        said = {"error": " ".join(str(error).split()) or type(error).__name__}
    with contextlib.suppress(BrokenPipeError):
        print(json.dumps(said), file=answer)
    waiting.join()
    end()


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]) or None)
