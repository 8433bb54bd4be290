"""Brings a store to hold a study: finds what is missing, and has workers compute it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from mppilab.study import ranges
from mppilab.study.description import Study
from mppilab.study.errors import MppilabError, warn
from mppilab.study.kinds.kept_paths import keeping, kept_count
from mppilab.study.kinds.registry import kind_of
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.failures import failure_texts, failures_in
from mppilab.study.store.growth import under_stored_rule
from mppilab.study.store.writer import Writer, writing
from mppilab.study.stored_size import one_trial_bytes
from mppilab.study.text import counted, one_line
from mppilab.study.trials.groups import sharing_groups
from mppilab.study.tuning.search_warnings import doubtful_choices
from mppilab.study.tuning.space import distinct_programs
from mppilab.workers.interrupts import Interrupted, Interrupts
from mppilab.workers.options import DEFAULT_WAIT_SECONDS, Options
from mppilab.workers.progress import Display
from mppilab.workers.recorder import Recorder
from mppilab.workers.result_flow import ResultFlow
from mppilab.workers.schedule.crew import Crew
from mppilab.workers.schedule.dispatch import Dispatcher
from mppilab.workers.schedule.missing_trials import MissingTrials, stored_stops
from mppilab.workers.schedule.plan import Plan
from mppilab.workers.schedule.pool import Pool


class PoolSource(Protocol):
    def warm_up(self, worker_module: str) -> None:
        """Starts what is slow to start, since a pool will soon be asked for."""

    def pool(self, study: Study, tick: Callable[[], None]) -> Pool: ...


def fill(study: Study, store: Location, options: Options, progress: bool, source: PoolSource) -> None:
    backend, interrupts = open_backend(store), Interrupts()
    try:
        with interrupts.caught(), writing(backend) as writer:
            numbers, found = writer.prepare(study)
            stored = writer.manifest.study
            warn(filter(None, dict.fromkeys(kind_of(stored).older_rules(stored.points[i].settings) for i in numbers)))
            asked = {
                number: replace(
                    stored.points[number], trials=each.trials, precision=under_stored_rule(each.precision, stored)
                )
                for number, each in zip(numbers, study.points, strict=True)
            }
            demand = MissingTrials(writer.reader(), asked, found.done, decides=study.question is not None)
            with Display(study.name, progress, kind_of(study).compiles) as display:
                if any(demand.missing.values()):
                    failures = _compute(writer, demand, options, display, interrupts, source)
                else:
                    failures = []
                    display.say(f"{study.name}: nothing to compute; {backend.location} has every trial asked for")
                if stored.stops_early:
                    writer.record_stops(*stored_stops(writer.reader()))
                    _tell_of_stops(writer, display)
            failures += _failed_trials(writer, numbers)
            warn(doubtful_choices(writer.manifest.study, numbers))
    except KeyboardInterrupt:
        go_on = kind_of(study).resume_command(study, backend.location)
        raise Interrupted(f"stopped. What was finished is stored. To go on: {go_on}") from None
    if failures:
        count = f"{len(failures)} of {len(study.points)} points"
        raise MppilabError(f"{count} failed; the rest is stored. The first was {failures[0]}")


def _failed_trials(writer: Writer, numbers: list[int]) -> list[str]:
    """Warns of the trials that failed, and returns a sentence for each point where all did."""
    store = writer.reader()
    found = failures_in(store, [store.study.points[number] for number in numbers])
    warn(failure_texts(store, found))
    return [f"{store.study.describe(point)}: every trial failed." for point in found.hopeless]


def _tell_of_stops(writer: Writer, display: Display) -> None:
    from mppilab.analysis.deciding.wording import shortfalls, verdict_sentences  # scipy is slow to import

    store = writer.reader()
    for sentence in verdict_sentences(store):
        display.say(one_line(sentence))
    warn(shortfalls(store))
    study = store.study
    if study.question and (waiting := len(study.points) - len(store.manifest.verdicts)):
        cause = "the store's question needs trials that this run left out or could not compute"
        go_on = kind_of(study).resume_command(study, store.backend.location)
        warn([f"there is no verdict yet on {counted(waiting, 'point')}: {cause}. To go on: {go_on}"])


def _warn_of_tuned_designs(study: Study, numbers: list[int]) -> None:
    """Gives the warnings that apply to the tuned values. The spec's check saw only the first values."""
    tuned = replace(study, points=tuple(study.points[number] for number in numbers))
    known = kind_of(study).cautions(tuned.as_asked())
    warn(each for each in kind_of(study).cautions(tuned) if each not in known)


def _programs_while_tuning(study: Study, numbers: list[int]) -> int:
    variants = [each for number in numbers for each in distinct_programs(study.points[number].settings)]
    return len({group.program for group in sharing_groups(enumerate(variants), study.files)})


def _compute(
    writer: Writer,
    demand: MissingTrials,
    options: Options,
    display: Display,
    interrupts: Interrupts,
    source: PoolSource,
) -> list[str]:
    study = writer.manifest.study
    source.warm_up(kind_of(study).worker_module)
    for sentence in kind_of(study).files_read(study):
        display.say(sentence)
    waiting = sum(map(ranges.count, demand.missing.values()))
    with interrupts.deferred():
        pool = source.pool(study, interrupts.check)
        interrupts.check()
        crew = Crew(pool, display.say, options.workers, DEFAULT_WAIT_SECONDS if options.wait is None else options.wait)
        announced = f"{study.name}: {waiting:,} trials to compute{' at first' if study.stops_early else ''}"
        done, failures = 0, []
        if untuned := [number for number in demand.missing if study.points[number].awaits_tuning]:
            from mppilab.workers.tuning.flow import TuningFlow  # Optuna is slow to import

            tuning = TuningFlow(writer, untuned, waiting, display, interrupts)
            display.say(f"{announced}, after {tuning.trials:,} to tune {counted(len(untuned), 'point')}")
            display.programs = _programs_while_tuning(study, [i for i, trials in demand.missing.items() if trials])
            tuning.run(crew, options.timeout)
            done, failures, study = tuning.done, tuning.failures, writer.manifest.study
            _warn_of_tuned_designs(study, untuned)
        else:
            display.say(announced)
        settings = [keeping(point.settings, kept_count(study)) for point in study.points]
        not_tuned = [number for number in demand.missing if study.points[number].awaits_tuning]
        ready = [number for number in demand.missing if demand.may_need(number) and number not in not_tuned]
        groups = sharing_groups(((number, settings[number]) for number in ready), study.files)
        display.programs = len({group.program for group in groups})
        plan = Plan(groups, demand.missing, one_trial_bytes(study))
        with Recorder(writer) as recorder:
            flow = ResultFlow(writer, demand, plan, recorder, display, interrupts, done)
            for number in not_tuned:
                flow.take_on(demand.given_up(number))
            Dispatcher(plan, settings, kind_of(study).workload, crew, flow, options.timeout).run()
    display.finish(flow.done)
    return failures + flow.failures
