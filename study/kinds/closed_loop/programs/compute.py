"""From a point's settings to its trials' results. This is all that a worker does."""

import functools
import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mppilab.control.engines.library import versions
from mppilab.control.estimators.kernels import visit_probabilities
from mppilab.control.host.loop import HostLoop, HostPoint, passing_on
from mppilab.control.host.seeding import seed_globals
from mppilab.control.protocols.program import Program, end_to_end
from mppilab.control.stream_core import FIRST_BURN_IN_TRIAL
from mppilab.control.tuned.compiling import absent_gpu
from mppilab.control.tuned.operands import split
from mppilab.control.tuned.runtime import rounded_memory
from mppilab.control.tuned.trees import size_in_bytes
from mppilab.study.errors import MppilabError
from mppilab.study.files.copies import with_paths
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.inputs import prepared
from mppilab.study.kinds.closed_loop.programs.path_keeper import PathKeeper, kept_count_in
from mppilab.study.kinds.closed_loop.programs.point_draws import PointDraws
from mppilab.study.kinds.closed_loop.settings import NEVER, LoopSettings
from mppilab.study.kinds.kept_paths import KEPT
from mppilab.study.limits import in_units
from mppilab.study.machine.devices import is_out_of_memory
from mppilab.study.machine.gpu_targets import Card
from mppilab.study.machine.provenance import describe_platform
from mppilab.study.machine.stored_programs import compiled_once
from mppilab.study.variables import as_result

_PROGRAMS_KEPT = 8  # each holds tens of megabytes of machine code and compiler state
_FOR_REPLAY = "state"  # the one result that a run does not pass on

_programs: dict[Hashable, Program | HostLoop] = {}
_burn_ins: dict[Hashable, np.ndarray] = {}


def is_lasting(settings: LoopSettings) -> bool:
    """Whether the outline alone identifies the point's program, so that it can be loaded without tracing.

    That is not so with a user's file or a physics engine in it.
    """
    return not settings.has_files and not settings.system.engine


def _kept(identity: Hashable, make: Callable[[], Any]) -> Any:
    _programs[identity] = _programs.pop(identity) if identity in _programs else make()
    if len(_programs) > _PROGRAMS_KEPT:
        del _programs[next(iter(_programs))]
    return _programs[identity]


def host_loop_for(
    points: Sequence[LoopSettings], files: HeldFiles, halt: int = NEVER
) -> tuple[HostLoop, list[HostPoint]]:
    """As `program_for`, for a plain Python controller.

    Its own keys are passed to it as they are, and compile nothing.
    """
    seed_globals(0)  # for what its module draws as it is imported
    builders, found = builders_of(points[0], files), []
    for each in points:
        outline, operands = split(prepared(each, files, halt, burn_in(each, files)))
        keys = {key: value for key, value in with_paths(each.controller.keys, files).items() if key != "kind"}
        found.append(HostPoint(operands, builders.controller, keys, each.seed, each.system.dt))
    identity = builders._replace(controller=passing_on), outline
    return _kept(identity, lambda: HostLoop(identity[0], outline, operands)), found


def program_for(
    points: Sequence[LoopSettings],
    files: HeldFiles,
    device_bytes: int | None = None,
    halt: int = NEVER,
    logs: bool = True,
) -> tuple[Any, list[Any]]:
    """The program of one sharing group, and the numbers of each of its points."""
    if points[0].system.plain_python:
        return host_loop_for(points, files, halt)
    parts = [split(prepared(each, files, halt, burn_in(each, files, device_bytes))) for each in points]
    builders, (outline, example) = builders_of(points[0], files), parts[0]
    cache = functools.partial(compiled_once, (outline, device_bytes, logs) if is_lasting(points[0]) else None)
    program = _kept(
        (builders, outline, device_bytes, logs), lambda: Program(builders, outline, example, device_bytes, cache, logs)
    )
    return program, [operands for _, operands in parts]


def compute(
    points: Sequence[LoopSettings], files: HeldFiles, first: int, count: int, device_bytes: int | None = None
) -> dict[str, np.ndarray]:
    """Every result of `count` trials of one sharing group, as (points, count, ...)."""
    program, operands = program_for(points, files, device_bytes)
    return program.run(operands, first, count)


def burn_in(settings: LoopSettings, files: HeldFiles, device_bytes: int | None = None) -> np.ndarray | None:
    """The visit probabilities p_s of a point with a burn-in, or None for any other.

    They are counted in trials of its route or of its fixed controller, which have random numbers of their own.
    """
    if (estimator := settings.estimator).visits != "burn_in":
        return None
    # The estimator cannot change where these trials go, so all estimators share one burn-in.
    passive = {"rule": None, "visits": "uniform", "burn_in_trials": 1}
    scout = settings.with_values({"controller.covariance": "fixed", "estimator": passive}).counting_visits()
    identity = json.dumps(scout.data, sort_keys=True), estimator.burn_in_trials, device_bytes
    if identity not in _burn_ins:
        visits = compute([scout], files, FIRST_BURN_IN_TRIAL, estimator.burn_in_trials, device_bytes)["visits"]
        _burn_ins[identity] = visits[0].sum(axis=0).ravel()
    return visit_probabilities(_burn_ins[identity], estimator.visit_floor)


def burn_ins(points: Sequence[LoopSettings], files: HeldFiles) -> list[np.ndarray | None]:
    return [burn_in(settings, files) for settings in points]


def platform_of(settings: LoopSettings, device_bytes: int | None, lanes: int = 1) -> dict[str, str]:
    engine = settings.system.engine
    described = describe_platform(device_bytes) | (versions(engine.name) if engine else {})
    return described if device_bytes is None else described | {"lanes": str(lanes)}


class LoopRunner:
    def __init__(self, points: Sequence[LoopSettings], files: HeldFiles, device_bytes: int | None) -> None:
        self._program, self._operands = program_for(points, files, device_bytes)
        self._program.compile()
        self._keepers = [
            PathKeeper(each, files, self._program.longest_logged) for each in points if kept_count_in(each)
        ]
        self._logged_steps = max(each.environment.max_steps for each in points) if self._keepers else 0
        self._draws = [PointDraws(each, files) for each in points]
        self.fewest, lanes, self._too_large = 1, 1, ""
        if device_bytes is not None:
            lanes, self.fewest, _, planned = self._program.sizes
            if planned > device_bytes:
                self._too_large = f"one trial needs {in_units(planned)}. Choose a larger card, or fewer rollouts"
        self.platform = platform_of(points[0], device_bytes, lanes)

    def _calls(self, first: int, count: int) -> Iterator[dict[str, np.ndarray]]:
        for results, log_of in self._program.calls(self._operands, first, count, self._logged_steps, _FOR_REPLAY):
            offers = [
                keeper.offer(first, {name: each[i] for name, each in results.items()}, functools.partial(log_of, i))
                for i, keeper in enumerate(self._keepers)
            ]
            yield results | ({KEPT: np.stack(offers)} if offers else {})
            first += next(iter(results.values())).shape[1]

    def run(self, first: int, count: int) -> dict[str, np.ndarray]:
        try:
            arrays = end_to_end(list(self._calls(first, count)))
        except Exception as error:
            if self._too_large and is_out_of_memory(error):  # here the point is at fault, and not the worker
                raise MppilabError(self._too_large) from None
            raise
        return arrays | _side_by_side([each.of_trials(first, count) for each in self._draws])


def _side_by_side(draws: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Stacks the points' draws as (points, trials, numbers). A point has NaN for what only others draw."""
    shapes = {key: values.shape for each in draws for key, values in each.items()}
    return {
        as_result(key): np.stack([each.get(key, np.full(shape, np.nan, np.float32)) for each in draws])
        for key, shape in shapes.items()
    }


def wide_program(settings: LoopSettings, files: HeldFiles, card: Card) -> Program:
    return Program(builders_of(settings, files), *split(prepared(settings, files)), rounded_memory(card.usable_bytes))


def gpu_needs(settings: LoopSettings, files: HeldFiles, card: Card, points: int, trials: int) -> dict[str, Any]:
    program = wide_program(settings, files, card)
    results, _ = program.compile_for(absent_gpu(card.description)).out_info
    width, capacity, _, planned = program.sizes
    jobs = points * min(trials, program.trials_a_call(points))
    row_bytes = size_in_bytes([each for name, each in results.items() if name != _FOR_REPLAY]) // capacity
    return {
        "lanes": width,
        "bytes": planned,
        "lanes_used": min(jobs, width),
        "copied_bytes": program.rows_copied(jobs) * row_bytes,
        "result_bytes": jobs * row_bytes,
    }
