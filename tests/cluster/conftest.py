"""A real Ray cluster of several nodes, all on loopback."""

import contextlib
import secrets
import shutil
import tempfile
from pathlib import Path

import psutil
import pytest
from faulty_s3 import faulty_s3
from helpers import free_port, mppilab

from mppilab.control.tuned.runtime import users_xla_flags
from mppilab.workers.cluster.connection import environment
from mppilab.workers.cluster.embedded import private_home
from mppilab.workers.cluster.ray_internals import reread_settings

NODE = {"object_store_memory": 100 << 20}


class Cluster:
    def __init__(self, folder, s3):
        self.s3, flags = s3, users_xla_flags() or None  # a worker must add mppilab's own
        self.settings = {"HOME": str(private_home(folder)), "AWS_ENDPOINT_URL": s3.url, "XLA_FLAGS": flags}
        self.start_head()

    def start_head(self):
        from ray.cluster_utils import Cluster

        port = free_port()
        head = {"num_cpus": 0, "include_dashboard": True, "dashboard_host": "127.0.0.1", "dashboard_port": port}
        head["dashboard_agent_listen_port"] = free_port()  # another test file's cluster may be running
        with environment(self.settings):
            self.ray = Cluster(initialize_head=True, head_node_args=head | NODE)
        self.url = f"http://127.0.0.1:{port}"

    def add(self, variables=None, **resources):
        """Like a machine of its own, it unpacks a job's code apart. Ray would delete the head's copy to make room."""
        own = {"dashboard_agent_listen_port": free_port(), "runtime_env_dir_name": f"code-{secrets.token_hex(4)}"}
        with environment(self.settings | (variables or {})):
            return self.ray.add_node(**own, **NODE, **resources)

    def kill(self, node):
        self.ray.remove_node(node, allow_graceful=False)

    def kill_head(self):
        """As when its machine goes: every process at once, the job's among them."""
        started = [each.process.pid for kind in self.ray.head_node.all_processes.values() for each in kind]
        processes = [psutil.Process(pid) for pid in started]
        for process in [*processes, *(child for each in processes for child in each.children(recursive=True))]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def command(self, *arguments, **options):
        return mppilab(*arguments, "--address", self.url, **options)


@pytest.fixture(scope="module")
def running(s3_server):
    folder = Path(tempfile.mkdtemp(prefix="ray", dir="/tmp"))  # short, for the sockets' sake
    with environment({"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_TMPDIR": str(folder)}), faulty_s3(s3_server) as s3:
        reread_settings()
        cluster = Cluster(folder, s3)
        yield cluster
        cluster.ray.shutdown()
    reread_settings()
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def cluster(running):
    yield running
    running.s3.fault = lambda method, path: None
    for node in list(running.ray.worker_nodes):
        running.kill(node)
