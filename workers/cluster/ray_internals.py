"""Every private or experimental name of Ray that mppilab uses. Read it again before raising Ray's ceiling.

It imports Ray only when called, and nothing of mppilab, since `head.py` loads it by its path.
"""

import functools
import os
import socket
from collections.abc import Callable
from typing import Any

UPLOAD_LOGGERS = ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging")

_CLUSTER_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")
_AGENT_COMMAND = "_build_python_executable_command_memory_profileable"
_AGENT_PORTS = (
    "RUNTIME_ENV_AGENT_PORT_NAME",
    "METRICS_AGENT_PORT_NAME",
    "METRICS_EXPORT_PORT_NAME",
    "DASHBOARD_AGENT_LISTEN_PORT_NAME",
)


def cores_and_memory() -> tuple[int, int]:
    """The machine's cores and bytes of memory. Ray's figures are preferred, since they respect a container's limits."""
    try:
        from ray._common.utils import get_system_memory
        from ray._private.utils import get_num_cpus
    except ImportError:
        import psutil

        return os.cpu_count() or 1, psutil.virtual_memory().total
    return int(get_num_cpus()), get_system_memory()


def _leave_out_cluster_services() -> None:
    """Patches Ray so that it does not start five processes that a local run has no use for.

    They serve only dashboards, autoscalers and runtime environments, and take four seconds to start. Ray has no switch
    for them.
    """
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


def _lean_head(folder: str, resources: dict[str, Any]) -> Callable[[], Any]:
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    parameters = RayParams(temp_dir=folder, **resources)
    _leave_out_cluster_services()
    return lambda: Node(parameters, head=True, shutdown_at_exit=False, spawn_reaper=False)


def start_head(folder: str, **resources: Any) -> Any:
    """Starts Ray's head. What it returns has a `gcs_address`, and must be held for as long as the head is wanted."""
    try:
        start = _lean_head(folder, resources)
    except (ImportError, TypeError):  # the public way takes some seconds more
        import ray

        os.environ["RAY_TMPDIR"] = folder
        ray.init("local", log_to_driver=False, **resources)
        return ray.get_runtime_context()
    return start()


def reread_settings() -> None:
    """Makes Ray read its environment variables again.

    It reads them once, and the caller may have imported it earlier.
    """
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    default = not ray_constants.IS_WINDOWS_OR_OSX
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", default)
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = ray_constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    AuthenticationTokenLoader.instance().reset_cache()


def job_config() -> Any:
    from ray.job_config import JobConfig

    class WithoutOurFolders(JobConfig):
        """Keeps the driver's folders off the workers' path.

        Ray would put the working folder first there, where a `jax.py` shadows JAX.
        """

        def _serialize(self) -> str:
            self._py_driver_sys_path.clear()
            return super()._serialize()

    return WithoutOurFolders()


def cluster_status(seconds: float) -> Any:
    from ray.core.generated import autoscaler_pb2
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    reply = internal_kv_get_gcs_client().get_cluster_status(timeout_s=seconds)
    return autoscaler_pb2.GetClusterStatusReply.FromString(reply)  # type: ignore[attr-defined]


def first_generation_status() -> bytes | None:
    """The status of Ray's older autoscaler, as JSON."""
    from ray._private.ray_constants import DEBUG_AUTOSCALING_STATUS
    from ray.experimental.internal_kv import _internal_kv_get

    return _internal_kv_get(DEBUG_AUTOSCALING_STATUS)


def logs_folder() -> str:
    from ray._private import worker

    node: Any = worker._global_node
    return node.get_logs_dir_path()


def limit_waits(client: Any, seconds: float) -> None:
    """Gives a jobs client's requests a time limit. It has none of its own, and would wait for ever on a silent head."""
    client._do_request = functools.partial(client._do_request, timeout=seconds)


def cluster_version(client: Any) -> str:
    return client._do_request("GET", "/api/version").json()["ray_version"]


def put_package(client: Any, name: str, content: bytes) -> None:
    answer = client._do_request("PUT", f"/api/packages/gcs/{name}", data=content)
    if answer.status_code != 200:
        client._raise_error(answer)


def expire_package(client: Any, name: str) -> None:
    """Makes Ray drop an uploaded package in ten minutes, if no job has taken it by then."""
    client._do_request("GET", f"/api/packages/gcs/{name}")


def take_package(name: str) -> bytes:
    """From inside a job, fetches an uploaded package and deletes it. It is empty if the head no longer has it."""
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    head, key = GcsClient(address=os.environ["RAY_ADDRESS"]), f"gcs://{name}".encode()
    content = head.internal_kv_get(key, None)
    head.internal_kv_del(key, False, None)
    return content or b""
