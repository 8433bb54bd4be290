"""`run` and `resume`: bring a store to hold a study."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from mppilab.study.description import Study
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.workers.checked_study import checked_study, stored_study
from mppilab.workers.cluster.connection import Connection
from mppilab.workers.options import Options
from mppilab.workers.schedule.pool import Pool

if TYPE_CHECKING:
    import pandas as pd

    from mppilab.study.spec.overrides import Overrides
    from mppilab.study.spec.source import Spec
    from mppilab.workers.filling import PoolSource

OpenPool = Callable[[Study, Options], contextlib.AbstractContextManager[Pool]]


def run(
    spec: "Spec",
    store: Location,
    *,
    trials: int | None = None,
    overrides: "Overrides" = (),
    workers: int | None = None,
    device: str = "auto",
    gpu_fraction: float = 1.0,
    address: str | None = None,
    wait: float | None = None,
    progress: bool = True,
    timeout: float | None = None,
) -> "pd.DataFrame":
    """Starts, resumes or extends a study, and returns the store's `status`.

    `spec` is a file, a bundled study's name or a mapping. Raises MppilabError if any trial is left undone.
    """
    run_spec(spec, store, Options(workers, device, gpu_fraction, address, wait, timeout), trials, overrides, progress)
    return _status(store)


def run_spec(
    spec: "Spec", store: Location, options: Options, trials: int | None, overrides: "Overrides", progress: bool = True
) -> None:
    """`run` without its result, which the command has no use for and which needs pandas."""
    from mppilab.study.spec.source import likely_kind

    with Connection(options) as connection:
        if open_backend(store).get("zarr.json") is None:  # a new store is sure to need workers
            connection.warm_up(likely_kind(spec).worker_module)
        _fill(checked_study(spec, trials, overrides, options.timeout), store, options, progress, connection)


def resume(
    store: Location,
    *,
    trials: int | None = None,
    trust_code: bool = False,
    workers: int | None = None,
    device: str = "auto",
    gpu_fraction: float = 1.0,
    address: str | None = None,
    wait: float | None = None,
    progress: bool = True,
    timeout: float | None = None,
) -> "pd.DataFrame":
    """The same as `run`, from the store alone. Code that the store holds runs only with `trust_code`."""
    options = Options(workers, device, gpu_fraction, address, wait, timeout)
    execute(stored_study(store, trials, trust_code), store, options, progress)
    return _status(store)


def run_all(studies: Mapping[str, Location], *, trials: int | None = None, workers: int | None = None) -> None:
    """Runs several specs, each into its store, on one embedded Ray that starts only if there is work."""
    options = Options(workers)
    with Connection(options) as connection:
        for spec, store in studies.items():
            _fill(checked_study(spec, trials), store, options, True, connection)


def execute(
    study: Study, store: Location, options: Options, progress: bool = True, open_pool: OpenPool | None = None
) -> None:
    """Runs a checked study, on Ray or on the pool that `open_pool` gives."""
    with _GivenPool(open_pool, options) if open_pool else Connection(options) as source:
        _fill(study, store, options, progress, source)


class _GivenPool(contextlib.ExitStack):
    def __init__(self, open_pool: OpenPool, options: Options) -> None:
        super().__init__()
        self._open_pool, self._options = open_pool, options

    def warm_up(self, worker_module: str) -> None:
        """It opens when it is needed."""

    def pool(self, study: Study, tick: Callable[[], None]) -> Pool:
        return self.enter_context(self._open_pool(study, self._options))


# These two import their work when called, so that Ray can start before the slow imports.
def _fill(study: Study, store: Location, options: Options, progress: bool, source: "PoolSource") -> None:
    from mppilab.workers.filling import fill

    fill(study, store, options, progress, source)


def _status(store: Location) -> "pd.DataFrame":
    from mppilab.study.store.results import status

    return status(store)
