"""A Ray of our own that stays on this machine. It starts in the background, while the driver does other work."""

import contextlib
import json
import os
import secrets
import select
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mppilab.control.tuned.runtime import cache_folder, jax_environment
from mppilab.study.errors import MppilabError
from mppilab.study.machine.devices import has_cuda_plugin
from mppilab.workers.options import Options

# These must be set before Ray is imported.
LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
}
# Left over from a cluster that the user works with, or is inside.
OTHER_CLUSTERS = dict.fromkeys(("RAY_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR", "RAY_RUNTIME_ENV_HOOK"))
_TUNING = {
    "RAY_worker_niceness": "0",  # at Ray's default of 15, any other busy process starves the workers
    "RAY_enable_worker_prestart": "1",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_pipe_based_agent_to_parent_health_check": "1",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_worker_register_timeout_seconds": "300",
    # The node often looks for its object store a moment too soon, and would then sleep for a second.
    "RAY_raylet_client_connect_timeout_milliseconds": "20",
    "RAY_raylet_client_num_connect_attempts": "3000",
}

_TASK = "mppilab.workers.cluster.trial_runner"
_LONGEST_TEMP_PATH = 20  # Ray's socket paths add to it, and may have 107 bytes
_START_SECONDS, _STOP_SECONDS, _POLL_SECONDS = 120.0, 5.0, 0.1


def private_home(folder: Path) -> Path:
    """A home for Ray's processes. Without this file in it, Ray asks cloud metadata addresses where it is."""
    home = folder / "home"
    home.mkdir(exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def not_started(cause: str) -> MppilabError:
    return MppilabError(
        f"Ray did not start on this machine ({cause.rstrip('.')}). It may be too busy, or short of memory or of "
        "space for temporary files. Nothing is lost: run the same command again, perhaps with fewer --workers."
    )


class EmbeddedRay:
    """Starts Ray in a child process, with workers that import `worker_module` as they start."""

    def __init__(self, options: Options, worker_module: str) -> None:
        base = tempfile.gettempdir()
        self._folder = tempfile.mkdtemp(prefix="ray", dir=base if len(base.encode()) <= _LONGEST_TEMP_PATH else "/tmp")
        # What the driver needs too. The rest is for Ray alone: the driver's home holds its storage credentials.
        self.settings = LOOPBACK | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        variables = {**_TUNING, **os.environ, **self.settings}
        variables = {name: value for name, value in variables.items() if name not in OTHER_CLUSTERS}
        variables |= {
            "HOME": str(private_home(Path(self._folder))),
            "MPPILAB_USERS_HOME": str(Path.home()),
            "MPPILAB_CACHE": str(cache_folder()),
            "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE") or str(Path.home() / ".local"),
            "TMPDIR": self._folder,
            "OMP_NUM_THREADS": "1",
        }
        if options.device == "cpu" or (options.device == "auto" and not has_cuda_plugin()):
            variables |= jax_environment("cpu") | {"RAY_preload_python_modules": f"{_TASK},{worker_module or _TASK}"}
        self._head = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("head.py"), self._folder, str(options.workers or 0)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=variables,
            start_new_session=True,  # Ctrl-C is the driver's to act on
        )

    def address(self, tick: Callable[[], None]) -> str:
        assert self._head.stdout
        deadline = time.monotonic() + _START_SECONDS
        while not select.select([self._head.stdout], [], [], _POLL_SECONDS)[0]:
            tick()
            if time.monotonic() > deadline:
                raise not_started(f"it timed out after {_START_SECONDS:g} s")
        said = json.loads(self._head.stdout.readline() or '{"error": "its first process died"}')
        if "error" in said:
            raise not_started(said["error"])
        return said["address"]

    def close(self) -> None:
        try:
            self._head.communicate(timeout=_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            import psutil

            from mppilab.workers.cluster.head import end_descendants

            with contextlib.suppress(psutil.Error):
                end_descendants(psutil.Process(self._head.pid))
            self._head.kill()
            self._head.communicate()
        shutil.rmtree(self._folder, ignore_errors=True)
