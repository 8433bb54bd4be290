"""The driver's connection to Ray: an embedded one, or a running cluster."""

import contextlib
import functools
import importlib
import logging
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from mppilab.study.description import Study
from mppilab.study.errors import InputError, MppilabError
from mppilab.workers.cluster.devices import choose_device, suited_to
from mppilab.workers.cluster.embedded import OTHER_CLUSTERS, EmbeddedRay, not_started
from mppilab.workers.cluster.ray_internals import job_config, reread_settings
from mppilab.workers.options import Options
from mppilab.workers.schedule.pool import Supply

if TYPE_CHECKING:
    from mppilab.workers.cluster.pool import RayPool

_NO_UV = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}  # or under `uv run` Ray uploads the working folder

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


def _check_reachable(address: str) -> None:
    """Raises at once unless something listens at the address. Ray itself would retry for minutes."""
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


def _hush_advice_on_widgets() -> None:
    """Hides Ray's advice to install ipywidgets, which is for displays that mppilab never shows."""
    logging.getLogger("ray.widgets.util").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", "IProgress not found")


def _init(address: str) -> None:
    import ray

    # Ray takes SIGTERM for itself, and would exit without storing what is finished.
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, job_config=job_config())
    finally:
        if in_main_thread and handler is not None:
            signal.signal(signal.SIGTERM, handler)


class Connection(contextlib.ExitStack):
    """The driver's connection to Ray.

    Nothing starts until it is asked for, and then it serves any number of studies.
    """

    def __init__(self, options: Options) -> None:
        super().__init__()
        self._options = options
        self._embedded: EmbeddedRay | None = None
        self._pool: RayPool | None = None

    def warm_up(self, worker_module: str = "") -> None:
        """Starts an embedded Ray and its workers in the background, unless the run is on a cluster."""
        if not self._options.address and not self._embedded:
            self._embedded = EmbeddedRay(self._options, worker_module)
            self.callback(self._embedded.close)

    def connect(self, tick: Callable[[], None] = lambda: None) -> None:
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            raise InputError(
                "this process is already connected to Ray, and mppilab needs workers of its own. "
                "Call ray.shutdown() first, and pass address= to use that cluster."
            )
        self.warm_up()
        address = self._options.address
        if address and address != "auto":
            _check_reachable(address)
        self.callback(reread_settings)
        self.enter_context(environment(_NO_UV))
        if self._embedded:
            self.enter_context(environment({**OTHER_CLUSTERS, **self._embedded.settings}))
        _hush_advice_on_widgets()
        import ray

        # Before a job connects: nodes that share a disk then unpack its code anew, over the copy that is running.
        import mppilab.workers.cluster.autoscaler
        import mppilab.workers.cluster.packages
        import mppilab.workers.cluster.pool  # noqa: F401

        reread_settings()
        address = self._embedded.address(tick) if self._embedded else str(address)
        self.callback(ray.shutdown)
        try:
            _init(address)
        except Exception as error:  # Ray raises plain ones too
            cause = " ".join(str(error).split())
            if self._embedded:
                raise not_started(cause) from None
            if isinstance(error, ray.exceptions.AuthenticationError):
                raise InputError(
                    f"the cluster at {address} needs its token, and it is missing or wrong. {TOKEN_FIX}"
                ) from None
            raise MppilabError(f"cannot attach to Ray at {address}: {cause}") from None

    def pool(self, study: Study, tick: Callable[[], None] = lambda: None) -> "RayPool":
        """Connects if need be, and returns the pool, ready for the study.

        `tick` is called during waits, and may raise to end them.
        """
        from mppilab.study.kinds.registry import kind_of  # Ray starts before NumPy is imported

        options = suited_to(study, self._options)
        if self._pool is None:
            kind, packages = kind_of(study), set[str]()
            if options.address:  # these import more of mppilab, which is safe only before a job connects
                importlib.import_module(kind.worker_module)
                packages = kind.packages([point.settings for point in study.points], study.files)
            self.connect(tick)
            from mppilab.workers.cluster.packages import check_packages

            check_packages(packages)
            self._pool = self._new_pool(options, tick)
        return self._pool.serving(study.protocol, study.files, self._options.timeout)

    def _new_pool(self, options: Options, tick: Callable[[], None]) -> "RayPool":
        import ray

        from mppilab.workers.cluster.pool import RayPool

        present = ray.cluster_resources()
        if self._embedded:
            device = choose_device(options, present, lambda _: False)
            return RayPool(device, lambda: Supply(device.slots(present)))
        from mppilab.workers.cluster.autoscaler import can_add, cluster_supply
        from mppilab.workers.cluster.failed_nodes import SetUps

        device = choose_device(options, present, functools.partial(can_add, tick=tick))
        return RayPool(device, functools.partial(cluster_supply, device, SetUps()))
