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
    from mppilab.workers.fill_store import PoolSource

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
    """Starts, resumes or extends a study, as `mppilab run` does.

    It computes only the trials that the store lacks. It starts and stops its own connection to Ray, so the process must
    not hold one.

    Args:
        spec: The path of a YAML or JSON file, a bundled study's name, or a mapping with the same keys.
        store: The store's folder, or s3://bucket/prefix. It is created if need be.
        trials: The number of trials at each point, in place of the spec's.
        overrides: Changes to the spec: a mapping of dotted keys to values, or a list of "KEY=VALUE" texts.
        workers: The most workers to use. The default is all that fit.
        device: What the workers compute on: "cpu", "gpu", or "auto" for a GPU if there is one that the study can use.
        gpu_fraction: The share of a GPU, and of its memory, for each worker, from 0.01 to 1.
        address: "auto" or the head's HOST:PORT, to use a running Ray cluster. The default is a Ray of its own on this
            machine.
        wait: The seconds for which a cluster may have no worker. The default is 900.
        progress: Show progress on stderr.
        timeout: The seconds that one trial may take. The default is 120 or more, by the trial's size.

    Returns:
        The store's `status`: a row for each point, with its `done` and `missing` trials.

    Raises:
        InputError: If the spec or an option is wrong, or the spec would change the meaning of stored results.
        MppilabError: If a point fails, or the workers or the store cannot be reached. What was finished is stored.
        KeyboardInterrupt: On Ctrl-C, once what was finished is stored.

    Example:
        >>> from mppilab import workers
        >>> spec = {"trials": 20, "sweep": {"controller.covariance": ["adaptive", "fixed"]}}
        >>> workers.run(spec, "demo.zarr", workers=1, progress=False)
          covariance  done  missing
        0   adaptive    20        0
        1      fixed    20        0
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
    """Computes what a store is missing, from the store alone, as `mppilab resume` does.

    It also computes again any trials that are damaged.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        trials: The number of trials to reach at each point. The default is the most that the store was asked for.
        trust_code: Allow the Python code that the store holds to run. Give it only for a store that you trust.
        workers: The most workers to use. The default is all that fit.
        device: What the workers compute on: "cpu", "gpu", or "auto" for a GPU if there is one that the study can use.
        gpu_fraction: The share of a GPU, and of its memory, for each worker, from 0.01 to 1.
        address: "auto" or the head's HOST:PORT, to use a running Ray cluster. The default is a Ray of its own on this
            machine.
        wait: The seconds for which a cluster may have no worker. The default is 900.
        progress: Show progress on stderr.
        timeout: The seconds that one trial may take. The default is 120 or more, by the trial's size.

    Returns:
        The store's `status`: a row for each point, with its `done` and `missing` trials.

    Raises:
        InputError: If there is no study at `store`, its code is not trusted, its runs were imported, or an option is
            wrong.
        MppilabError: If a point fails, or the workers or the store cannot be reached. What was finished is stored.
        KeyboardInterrupt: On Ctrl-C, once what was finished is stored.
    """
    options = Options(workers, device, gpu_fraction, address, wait, timeout)
    execute(stored_study(store, trials, trust_code), store, options, progress)
    return _status(store)


def run_all(studies: Mapping[str, Location], *, trials: int | None = None, workers: int | None = None) -> None:
    """Runs several studies in turn, on one Ray on this machine, which starts only if there is work.

    Args:
        studies: Maps each spec, as a path or a bundled study's name, to its store.
        trials: The number of trials at each point, in place of each spec's.
        workers: The most workers to use. The default is all that fit.

    Raises:
        InputError: If a spec is wrong, or would change the meaning of its stored results.
        MppilabError: If a study cannot be finished. The later ones are then not started.
    """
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
        """Does nothing, since the pool is opened when it is needed."""

    def pool(self, study: Study, tick: Callable[[], None]) -> Pool:
        return self.enter_context(self._open_pool(study, self._options))


# These two import their work when called, so that Ray can start before the slow imports.
def _fill(study: Study, store: Location, options: Options, progress: bool, source: "PoolSource") -> None:
    from mppilab.workers.fill_store import fill

    fill(study, store, options, progress, source)


def _status(store: Location) -> "pd.DataFrame":
    from mppilab.study.store.results import status

    return status(store)
