"""`protocol: calibration`: a trial follows a route with no controller, and records the estimator's error."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mppilab.control.protocols.schedule import route_steps
from mppilab.study.description import Variable
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Usual
from mppilab.study.kinds.closed_loop.kind import ClosedLoop, cell_axes
from mppilab.study.kinds.closed_loop.results import CURVES, with_field
from mppilab.study.kinds.closed_loop.settings import NEVER, PLUG_INS, SECTIONS, LoopSettings, fed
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

    def variables(self, points: Sequence[LoopSettings], own_metrics: Mapping[str, str]) -> tuple[Variable, ...]:
        return with_field(CURVES, "step", cell_axes(points))

    def step_times(self, points: Sequence[LoopSettings], files: HeldFiles) -> np.ndarray:
        raise InputError("a calibration study has no controller to time. Use an episode or a learning study.")
