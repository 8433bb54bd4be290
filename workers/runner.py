"""`run` and `resume`: bring a store to hold a study."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from mppilab.study import limits
from mppilab.study.description import Study
from mppilab.study.errors import InputError, MppilabError
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.growth import under_stored_rule
from mppilab.study.store.manifest import existing_manifest
from mppilab.study.store.writer import Writer, writing
from mppilab.study.stored_size import one_trial_bytes
from mppilab.workers.cluster.connection import connected
from mppilab.workers.cluster.devices import check_supply, choose_device
from mppilab.workers.interrupts import Interrupted, Interrupts
from mppilab.workers.options import DEFAULT_WAIT_SECONDS, Options
from mppilab.workers.progress import Display
from mppilab.workers.recorder import Recorder
from mppilab.workers.result_flow import ResultFlow
from mppilab.workers.schedule.dispatch import Dispatcher, Pool
from mppilab.workers.schedule.missing_trials import MissingTrials, stored_stops
from mppilab.workers.schedule.plan import Plan

if TYPE_CHECKING:
    import pandas as pd

    from mppilab.study.spec.files.source import Spec
    from mppilab.study.spec.overrides import Overrides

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
) -> "pd.DataFrame":
    """Starts, resumes or extends a study, and returns the store's `status`.

    `spec` is a file, a bundled study's name or a mapping. Raises MppilabError if any trial is left undone.
    """
    from mppilab.study.spec.load import load_study
    from mppilab.study.store.results import status
    from mppilab.study.trials.paper_conditions import warn_of_failed_conditions

    options = Options(workers, device, gpu_fraction, address, wait)
    study = load_study(spec, trials=trials, overrides=overrides)
    warn_of_failed_conditions(study)
    execute(study, store, options, progress)
    return status(store)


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
) -> "pd.DataFrame":
    """The same as `run`, from the store alone. Code that the store holds runs only with `trust_code`."""
    from mppilab.study.store.results import status

    options = Options(workers, device, gpu_fraction, address, wait)
    execute(stored_study(store, trials, trust_code), store, options, progress)
    return status(store)


def run_all(studies: Mapping[str, Location], *, trials: int | None = None, workers: int | None = None) -> None:
    """Runs several specs, each into its store, on one embedded Ray that starts only if there is work."""
    from mppilab.study.spec.load import load_study
    from mppilab.study.trials.paper_conditions import warn_of_failed_conditions

    options = Options(workers)
    with contextlib.ExitStack() as stack:
        connect = functools.cache(lambda: stack.enter_context(connected(options)))

        @contextlib.contextmanager
        def shared_pool(study: Study, options: Options) -> Iterator[Pool]:
            connect()
            yield _pool_on_cluster(study, options)

        for spec, store in studies.items():
            study = load_study(spec, trials=trials)
            warn_of_failed_conditions(study)
            execute(study, store, options, open_pool=shared_pool)


def stored_study(store: Location, trials: int | None, trust_code: bool) -> Study:
    study = existing_manifest(open_backend(store)).study
    study.check_trusted(trust_code)
    if trials is None:
        return study
    if not 1 <= trials <= limits.TRIALS:
        raise InputError(f"--trials must lie between 1 and {limits.TRIALS:,}, not {trials}.")
    return replace(study, points=tuple(replace(point, trials=trials) for point in study.points))


def _pool_on_cluster(study: Study, options: Options) -> Pool:
    import ray

    from mppilab.workers.cluster.pool import RayPool, possible_resources

    supply = ray.cluster_resources(), possible_resources(), options.address is None
    device = choose_device(options.device, options.gpu_fraction, *supply)
    if options.wait is None or options.address is None:
        check_supply(device, *supply)
    return RayPool(study, device)


@contextlib.contextmanager
def ray_pool(study: Study, options: Options) -> Iterator[Pool]:
    with connected(options):
        yield _pool_on_cluster(study, options)


def execute(
    study: Study, store: Location, options: Options, progress: bool = True, open_pool: OpenPool = ray_pool
) -> None:
    backend, interrupts = open_backend(store), Interrupts()
    try:
        with interrupts.caught(), writing(backend) as writer:
            numbers, found = writer.prepare(study)
            caps = {number: point.trials for number, point in zip(numbers, study.points, strict=True)}
            precision = under_stored_rule(study.precision, writer.manifest.study)
            demand = MissingTrials(writer.reader(), precision, caps, found.done)
            with Display(study.name, progress) as display:
                if any(demand.missing.values()):
                    failures = _compute(writer, demand, options, display, interrupts, open_pool)
                else:
                    failures = []
                    display.say(f"{study.name}: nothing to compute; {backend.location} has every trial asked for")
            if writer.manifest.study.precision:
                writer.record_stops(stored_stops(writer.reader()))
    except KeyboardInterrupt:
        go_on = study.resume_command(backend.location)
        raise Interrupted(f"stopped. What was finished is stored. To go on: {go_on}") from None
    if failures:
        count = f"{len(failures)} of {len(study.points)} points"
        raise MppilabError(f"{count} failed; the rest is stored. The first was {failures[0]}")


def _compute(
    writer: Writer,
    demand: MissingTrials,
    options: Options,
    display: Display,
    interrupts: Interrupts,
    open_pool: OpenPool,
) -> list[str]:
    from mppilab.study.trials.compute import sharing_groups

    study = writer.manifest.study
    unfinished = ((number, study.points[number].settings) for number, trials in demand.missing.items() if trials)
    plan = Plan(sharing_groups(unfinished, study.files), demand.missing, one_trial_bytes(study))
    # The recorder closes first, so that results are safe before Ray takes its time to stop.
    with interrupts.deferred(), open_pool(study, options) as pool, Recorder(writer) as recorder:
        interrupts.check()
        display.say(f"{study.name}: {plan.waiting:,} trials to compute{' at first' if study.precision else ''}")
        flow = ResultFlow(writer, demand, plan, recorder, display, interrupts)
        wait = DEFAULT_WAIT_SECONDS if options.wait is None else options.wait
        # An embedded Ray already has as many cores as there are to be workers.
        most_workers = options.workers if options.address or pool.slots() > (options.workers or 0) else None
        Dispatcher(plan, pool, flow, most_workers, wait).run()
    display.finish(flow.done)
    return flow.failures
