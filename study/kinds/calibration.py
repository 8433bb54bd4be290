"""`protocol: calibration`: a trial follows a route with no controller, and records the estimator's error."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mppilab.control.protocols.schedule import route_steps
from mppilab.study.description import Variable
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Stopwatch, Usual
from mppilab.study.kinds.closed_loop.kind import ClosedLoop, cell_axes
from mppilab.study.kinds.closed_loop.results import CURVES, FINAL_ERROR, stored_metrics, with_field
from mppilab.study.kinds.closed_loop.settings import NEVER, PLUG_INS, SECTIONS, LoopSettings, fed
from mppilab.study.metrics.spec import SHARE, SIZE, MetricSpec
from mppilab.study.variables import Ticks

if TYPE_CHECKING:
    from mppilab.control.protocols.base import Protocol


class CalibrationSettings(LoopSettings):
    is_steered = False
    length_key = "route"

    @property
    def most_steps(self) -> int:
        return route_steps(self.at("route"), math.prod(self.environment.grid))

    @property
    def stride(self) -> int:
        return self.at("record.every")

    @property
    def waypoints(self) -> list[list[float]]:
        return self.at("route.waypoints") or []

    def own_inputs(self) -> dict[str, Any]:
        record = fed(self.at("record"), "every") | {"points": Ticks(self.most_steps, self.stride).size}
        return {"route": fed(self.at("route"), "dwell", "passes", "steps"), "record": record}

    def loop(self) -> "type[Protocol]":
        from mppilab.control.protocols import calibration

        return calibration.Calibration

    def counting_visits(self) -> LoopSettings:
        return self.with_values({"record.every": NEVER})


def _fixed_error(which: int, settings: LoopSettings, files: HeldFiles, steps: np.ndarray) -> np.ndarray:
    from mppilab.study.kinds.closed_loop.true_noise import truth_of

    return truth_of(settings, files).mismatch(settings.controller.fixed_std, steps)[which]


# The fixed controller's error over the cells, which the adaptive curve is to cross.
_mean, _largest = functools.partial(_fixed_error, 0), functools.partial(_fixed_error, 1)


_FIRST_ERROR = ("estimator.initial_std",)


def _share_left(errors: np.ndarray) -> np.ndarray:
    return errors[:, -1] / errors[:, 0].astype(float)


class Calibration(ClosedLoop):
    name = "calibration"
    record = CalibrationSettings
    sections = (*SECTIONS, "route", "record")
    selectors = PLUG_INS | {"route": "kind"}
    usual = Usual(
        table=("final_error", "reduction_factor", "crossover", "crossover_mean", "crossover_max", "trial_crossover"),
        compared=("final_error", "crossover"),
        leading=("final_error",),
        figures=(("auto", None), ("cells", None)),
        exported=("initial_error", "trial_crossover"),
    )

    def variables(self, points: Sequence[LoopSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        return with_field(CURVES, "step", cell_axes(points))

    def metrics(self, variables: Sequence[Variable]) -> list[MetricSpec]:
        curve, units = ("estimator_error",), FINAL_ERROR.units
        crossover = MetricSpec("crossover", curve, units="step", better="min", threshold=_largest, statistic="crossing")
        return [
            *stored_metrics(variables),
            MetricSpec("initial_error", curve, lambda errors: errors[:, 0], units, better="min"),
            replace(crossover, name="trial_crossover", statistic="mean", scale="time", bounds=SIZE),
            MetricSpec("crossing_rate", curve, np.isfinite, "1", "rate", SHARE, "max", threshold=_largest),
            crossover,
            replace(crossover, name="crossover_mean", threshold=_mean),
            replace(crossover, name="crossover_max", variables=("max_error",)),
            # The initial error is not random, so the final error's interval carries over exactly.
            MetricSpec(
                "reduction_factor", curve, _share_left, better="max", statistic="inverse_mean", yardstick=_FIRST_ERROR
            ),
        ]

    def step_times(self, settings: LoopSettings, files: HeldFiles) -> Stopwatch:
        raise InputError("a calibration study has no controller to time. Use an episode or a learning study.")
