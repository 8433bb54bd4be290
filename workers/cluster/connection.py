"""Starts an embedded Ray that stays on this machine, or attaches to a running cluster."""

import contextlib
import logging
import os
import secrets
import signal
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mppilab.control.tuned.runtime import cache_folder
from mppilab.study.errors import InputError, MppilabError
from mppilab.workers.cluster.reaper import reaped
from mppilab.workers.options import Options

# These must be set before Ray is imported.
LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
}
_NO_UV = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}  # or under `uv run` Ray uploads the working folder

_CLUSTER_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")
_LONGEST_TEMP_PATH = 20  # Ray's socket paths add to it, and may have 107 bytes
_OBJECT_STORE_BYTES_A_WORKER = 100 << 20

TOKEN_FIX = "Copy the head's ~/.ray/auth_token to the same place here, or set RAY_AUTH_TOKEN."


@contextlib.contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


def private_home(folder: Path) -> Path:
    """A home for Ray's processes. Without this file in it, Ray asks cloud metadata addresses where it is."""
    home = folder / "home"
    home.mkdir(exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def reread_settings() -> None:
    """Ray reads these once, and the caller may have imported it earlier."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    default = not ray_constants.IS_WINDOWS_OR_OSX
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", default)
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = ray_constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    AuthenticationTokenLoader.instance().reset_cache()


def _init(**arguments: Any) -> None:
    """Ray takes SIGTERM for itself, and would exit without storing what is finished."""
    import ray

    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"os\.fork\(\) was called")  # JAX's; each fork execs at once
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **arguments)
    finally:
        if in_main_thread and handler is not None:
            signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _without_cluster_services() -> Iterator[None]:
    """Three of Ray's processes serve only a cluster, and take two seconds to start. It has no switch."""
    from ray._private.node import Node

    starters = {name: getattr(Node, name) for name in _CLUSTER_SERVICES if hasattr(Node, name)}
    try:
        for name in starters:
            setattr(Node, name, lambda *_, **__: None)
        yield
    finally:
        for name, starter in starters.items():
            setattr(Node, name, starter)


@contextlib.contextmanager
def _embedded(workers: int | None) -> Iterator[None]:
    base = tempfile.gettempdir()
    folder = Path(tempfile.mkdtemp(prefix="ray", dir=base if len(base.encode()) <= _LONGEST_TEMP_PATH else "/tmp"))
    lasting = {"RAY_ADDRESS": None, "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    # Only Ray's own processes get these: the driver's home holds its storage credentials.
    inherited = {
        "HOME": str(private_home(folder)),
        "MPPILAB_CACHE": str(cache_folder()),
        "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE") or str(Path.home() / ".local"),
        "TMPDIR": str(folder),
        "OMP_NUM_THREADS": "1",
    }
    try:
        with reaped(folder), environment(LOOPBACK | _NO_UV | lasting):
            import ray

            reread_settings()
            try:
                with environment(inherited), _without_cluster_services():
                    _init(
                        address="local",
                        num_cpus=workers,
                        include_dashboard=False,
                        object_store_memory=_OBJECT_STORE_BYTES_A_WORKER * (workers or os.cpu_count() or 1),
                        _temp_dir=str(folder),
                    )
                yield
            finally:
                ray.shutdown()
    finally:
        reread_settings()


def _check_reachable(address: str) -> None:
    """Ray itself retries for minutes."""
    host, _, port = address.rpartition(":")
    if "://" in address or not port.isdigit() or int(port) > 65535:
        raise InputError(
            "run --address takes `auto` or the head's HOST:PORT, as `ray start` prints it. "
            "For the dashboard's http:// address, use `mppilab submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError as error:
        raise MppilabError(f"no Ray cluster answers at {address} ({error}). Check that its head is running.") from None


@contextlib.contextmanager
def _attached(address: str) -> Iterator[None]:
    if address != "auto":
        _check_reachable(address)
    with environment(_NO_UV):
        import ray

        reread_settings()
        try:
            try:
                _init(address=address)
            except ray.exceptions.AuthenticationError:
                raise InputError(
                    f"the cluster at {address} needs its token, and it is missing or wrong. {TOKEN_FIX}"
                ) from None
            except (ConnectionError, RuntimeError) as error:
                raise MppilabError(f"cannot attach to Ray at {address}: {' '.join(str(error).split())}") from None
            yield
        finally:
            ray.shutdown()


def connected(options: Options) -> contextlib.AbstractContextManager[None]:
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        raise InputError(
            "this process is already connected to Ray, and mppilab needs workers of its own. "
            "Call ray.shutdown() first, and pass address= to use that cluster."
        )
    return _attached(options.address) if options.address else _embedded(options.workers)
