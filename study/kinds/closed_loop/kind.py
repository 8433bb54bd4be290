"""The base class of `episode`, `calibration` and `learning`."""

import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mppilab.control.engines.library import ENGINES
from mppilab.control.host.seeding import ONE_THREAD
from mppilab.study.description import Study, Variable
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Clock, LaterKey, Luck, Pace, Runner, SpecReader, Stopwatch, TrialKind, Workload
from mppilab.study.kinds.closed_loop import results
from mppilab.study.kinds.closed_loop.corrections import uncorrected_fault
from mppilab.study.kinds.closed_loop.settings import PLUG_INS, LoopSettings, closed_loop, noise_files
from mppilab.study.machine.devices import Device, start_jax
from mppilab.study.variables import Ticks, joined, scalar

if TYPE_CHECKING:
    from mppilab.study.files.attachments import Attachments
    from mppilab.study.machine.gpu_targets import Card

_COLLAPSED_SHARE, _UNIFORM_SHARE = 0.05, 0.9  # effective samples, as shares of the rollouts
_SATURATED_SHARE = 0.2
_ROLLOUTS_LIKE_ILQR = 128  # whose time one of its iterations takes, roughly
_PLAIN_STEP_SECONDS = 0.1  # a generous guess at one step of a plain Python controller
_CPU_ONLY = "MuJoCo's C engine runs on CPUs. Use --device cpu, or for a GPU set environment.engine: mjx in a new store."


def episode_variables(points: Sequence[LoopSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
    """The variables of an episode, followed by the systems' own metrics and then the controllers'."""
    names = dict.fromkeys(name for each in points for name in each.system.controller_metrics)
    return joined(results.OF_AN_EPISODE, own_metrics, (scalar(name, "1", name) for name in names))


def cell_axes(points: Sequence[LoopSettings]) -> int:
    return max((len(each.system.cell_coordinates) for each in points), default=2)


class ClosedLoop(TrialKind[LoopSettings]):
    selectors = PLUG_INS
    reserved = results.RESERVED_NAMES
    dimensions = results.INNER_DIMS
    worker_module = "mppilab.study.kinds.closed_loop.programs.compute"
    has_paths = True
    doubts = results.DOUBTS
    later_keys = (
        LaterKey(2, "environment.collisions", "at_steps", default_changed=True),
        LaterKey(2, "environment.nominal_control", lambda environment: [0.0] * len(environment["control_limits"])),
        LaterKey(2, "environment.noise.mean", None),
        LaterKey(2, "controller.rollout", "auto"),
        # For every controller, since a user's may pass a bundled one on. One without them never sees them.
        LaterKey(2, "controller.knots", None),
        LaterKey(2, "controller.interpolation", "linear"),
        LaterKey(2, "plant.delay", 0),
        LaterKey(2, "plant.substeps", 1),
        LaterKey(3, "plant.held", [], default_changed=True),
        LaterKey(3, "system.lacks", [], default_changed=True),
        LaterKey(3, "system.uncorrected", True),
        LaterKey(3, "controller.delay", 0),
    )

    def reader(self, attachments: "Attachments", thorough: bool) -> SpecReader:
        from mppilab.study.kinds.closed_loop.spec.points import LoopReader

        return LoopReader(self, attachments, thorough)

    def files_read(self, study: Study) -> list[str]:
        from mppilab.study.files.noise_fields import describe_field

        environments = (closed_loop(point.settings).environment for point in study.points)
        fields = {(name, len(each.grid)): None for each in environments for name in noise_files(each.noise).values()}
        return [f"read {describe_field(name, study.files[name], coordinates)}" for name, coordinates in fields]

    def cautions(self, study: Study) -> list[str]:
        from mppilab.study.kinds.closed_loop.paper_conditions import failed_conditions

        return failed_conditions(study)

    def draws(self, settings: LoopSettings, files: HeldFiles) -> list[Variable]:
        from mppilab.study.kinds.closed_loop.programs.point_draws import PointDraws

        return PointDraws(settings, files).variables

    def drawn(self, settings: LoopSettings, files: HeldFiles, first: int, count: int) -> dict[str, np.ndarray]:
        from mppilab.study.kinds.closed_loop.programs.point_draws import PointDraws

        return PointDraws(settings, files).of_trials(first, count)

    def older_rules(self, settings: LoopSettings) -> str:
        return uncorrected_fault(settings)

    def ticks(self, settings: LoopSettings, dim: str) -> Ticks:
        if dim == "step":
            return Ticks(settings.most_steps, settings.stride)
        if dim in results.CELL_DIMS:
            return Ticks((*settings.environment.grid, 1, 1)[results.CELL_DIMS.index(dim)] - 1)
        return Ticks((settings.episodes if dim == "episode" else settings.system.disturbance_size) - 1)

    def clock(self, settings: LoopSettings) -> Clock:
        environment, dt = settings.environment, settings.system.dt
        drift = environment.noise["drift"]
        has_own_dt = settings.plant.parameters.get("dt", environment.dt) != environment.dt
        return Clock(
            settings.most_steps,
            dt,
            settings.stride,
            settings.episodes,
            drift and (drift["start"], drift["end"]),
            f"seconds count {dt:g} a step, and the plant's dt differs" if has_own_dt else "",
        )

    def shared_luck(self, settings: LoopSettings) -> Luck | None:
        if settings.adapts and settings.estimator.visits == "burn_in":
            return Luck("burn-ins", "rests on one burn-in, so it judges the visits counted and not the estimators")
        return None

    def diagnose(self, settings: LoopSettings, mean: Callable[[str], float]) -> Iterator[tuple[str, str]]:
        if (share := mean("diverged_rate")) > 0:
            yield "Trials diverged. They are kept, and cost as much as a collision", f"{share:.2%}"
        if (count := mean("nonfinite_rollouts")) > 0:
            yield "Rollouts had a non-finite cost and got no weight", f"{count:.3g} an episode"
        rollouts, effective = settings.controller.keys.get("rollouts", math.nan), mean("effective_samples")
        figure = f"{effective:.1f} of {rollouts} effective"
        if effective < _COLLAPSED_SHARE * rollouts:
            finding = (
                "The weights collapse onto a few rollouts, as they do at the paper's settings, so MPPI follows "
                "little more than its best sample. A higher temperature spreads them"
            )
            yield finding, figure
        if rollouts > 1 and effective > _UNIFORM_SHARE * rollouts:
            finding = (
                "The weights are nearly uniform, so the plan is an average of noise that the cost hardly steers. "
                "A lower temperature or a wider sampler sharpens them"
            )
            yield finding, figure
        if (share := mean("saturation")) > _SATURATED_SHARE:
            yield "Controls are often at their limits", f"{share:.0%}"

    def workload(self, settings: LoopSettings) -> Workload:
        if settings.system.plain_python:
            most = settings.most_steps
            return Workload(
                most,
                most,
                _PLAIN_STEP_SECONDS * most,
                cpu_only="a plain Python controller runs on CPUs. Use --device cpu.",
            )
        keys = settings.controller.keys
        sizes = [keys.get(key) for key in ("rollouts", "horizon", "iterations")]
        if isinstance(keys.get("models"), dict):
            sizes.append(keys["models"].get("count"))
        if settings.controller.kind == "ilqr":
            sizes.append(_ROLLOUTS_LIKE_ILQR)
        most = settings.most_steps
        planned = most * math.prod(size for size in sizes if isinstance(size, int) and size > 0)
        if (engine := settings.system.engine) is None:
            return Workload(most, planned)
        steps, traits = (planned + most * settings.plant.substeps) * engine.substeps, ENGINES[engine.name]
        seconds = traits.step_seconds * engine.degrees_of_freedom * steps
        return Workload(most, steps, seconds, traits.compile_seconds, "" if traits.runs_on_gpus else _CPU_ONLY)

    def group_key(self, settings: LoopSettings, files: HeldFiles) -> tuple[Hashable, int]:
        from mppilab.control.tuned.operands import split
        from mppilab.study.kinds.closed_loop.programs.inputs import prepared

        return split(prepared(settings, files))[0], 1 if settings.system.plain_python else settings.loop().slots

    def packages(self, points: Sequence[LoopSettings], files: HeldFiles) -> set[str]:
        from mppilab.study.files.imports import needed_packages

        named = {each.data.get(section, {}).get(key) or "" for each in points for section, key in PLUG_INS.items()}
        engines = {ENGINES[each.system.engine.name].module for each in points if each.system.engine}
        return engines.union(*(needed_packages(reference, files) for reference in named if ":" in reference))

    def set_up(self, device: Device) -> None:
        os.environ.update(ONE_THREAD)  # for the libraries of a plain Python controller
        start_jax(device)
        super().set_up(device)

    def compile(
        self, points: Sequence[LoopSettings], files: HeldFiles, device: Device, timeout: float | None
    ) -> Runner:
        from mppilab.study.kinds.closed_loop.programs.compute import LoopRunner

        return LoopRunner(points, files, start_jax(device))

    def pace(self, points: Sequence[LoopSettings], files: HeldFiles) -> Pace:
        from mppilab.study.kinds.closed_loop.programs.stopwatch import pace

        return pace(points, files)

    def step_times(self, settings: LoopSettings, files: HeldFiles) -> Stopwatch:
        from mppilab.study.kinds.closed_loop.programs.stopwatch import step_times

        return step_times(settings, files)

    def gpu_needs(
        self, settings: LoopSettings, files: HeldFiles, card: "Card", points: int, trials: int
    ) -> dict[str, Any]:
        from mppilab.study.kinds.closed_loop.programs.compute import gpu_needs

        return gpu_needs(settings, files, card, points, trials)
