"""The process that holds an embedded Ray. It prints Ray's address, and ends all of Ray when its input closes,
which it does however the driver ends. It runs as a script, and imports nothing of mppilab."""

import contextlib
import json
import os
import shutil
import signal
import socket
import sys
import threading
from typing import Any

import psutil

_CLUSTER_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")
_AGENT_COMMAND = "_build_python_executable_command_memory_profileable"
_AGENT_PORTS = (
    "RUNTIME_ENV_AGENT_PORT_NAME",
    "METRICS_AGENT_PORT_NAME",
    "METRICS_EXPORT_PORT_NAME",
    "DASHBOARD_AGENT_LISTEN_PORT_NAME",
)
_WORKER_BYTES = 500 << 20
_STORE_BYTES_A_WORKER, _LEAST_STORE_BYTES, _MOST_STORE_BYTES = 100 << 20, 400 << 20, 2 << 30
_STORE_SHARE = 0.2  # of the memory


def default_workers(cores: int, memory: int) -> int:
    return max(min(cores, int(memory * (1 - _STORE_SHARE)) // _WORKER_BYTES), 1)


def object_store_bytes(workers: int, memory: int) -> int:
    """Room for the study's files and for results on their way. Ray puts on disk what does not fit."""
    wanted = min(max(_STORE_BYTES_A_WORKER * workers, _LEAST_STORE_BYTES), _MOST_STORE_BYTES)
    return max(min(wanted, int(_STORE_SHARE * memory)), _STORE_BYTES_A_WORKER)


def _leave_out_cluster_services() -> None:
    """Five of Ray's processes serve only dashboards, autoscalers and runtime environments, and take four seconds
    to start. Ray has no switch for them."""
    from ray import _raylet
    from ray._private import services, utils
    from ray._private.node import Node

    for name in _CLUSTER_SERVICES:
        setattr(Node, name, lambda *_, **__: None)
    utils.get_dashboard_dependency_error = ImportError  # or it imports them all, to see that they are there
    announce, ports = getattr(_raylet, "persist_port", None), [getattr(_raylet, each, None) for each in _AGENT_PORTS]
    if not (announce and all(ports) and hasattr(services, _AGENT_COMMAND)):
        return  # another version of Ray, whose agents then start as usual
    start_raylet = Node.start_raylet

    # The node insists on two agents that announce their ports, and live as long as it does.
    def start_without_agents(node: Any, *arguments: Any, **keywords: Any) -> None:
        node.unanswered = socket.socket()  # held, so that no other program gets what Ray sends there
        node.unanswered.bind(("127.0.0.1", 0))
        for port, number in zip(ports, (node.unanswered.getsockname()[1], -1, -1, -1), strict=True):
            announce(node.get_session_dir_path(), node.node_id, port, number)
        start_raylet(node, *arguments, **keywords)

    setattr(services, _AGENT_COMMAND, lambda *_, **__: ["sh", "-c", "exec cat"])
    Node.start_raylet = start_without_agents  # type: ignore[method-assign, assignment]


def _start(folder: str, workers: int | None) -> Any:
    from ray._common.utils import get_system_memory
    from ray._private import utils
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    _leave_out_cluster_services()
    # Ray's two figures respect a container's limits, but not the cores that a scheduler has pinned us to.
    cores, memory = int(utils.get_num_cpus()), get_system_memory()
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    workers = workers or default_workers(cores, memory)
    parameters = RayParams(
        num_cpus=workers,
        object_store_memory=object_store_bytes(workers, memory),
        include_dashboard=False,
        temp_dir=folder,
    )
    return Node(parameters, head=True, shutdown_at_exit=False, spawn_reaper=False)


def end_descendants(parent: psutil.Process) -> None:
    """Each is stopped before its children are listed, so that none can start another or be orphaned unseen."""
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
        said = {"address": node.gcs_address}
    except Exception as error:
        said = {"error": " ".join(str(error).split()) or type(error).__name__}
    with contextlib.suppress(BrokenPipeError):
        print(json.dumps(said), file=answer)
    waiting.join()
    end()


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]) or None)
