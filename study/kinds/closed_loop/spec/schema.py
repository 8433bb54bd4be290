"""The closed loop's keys, with their types and defaults. A plug-in's own keys come from its `build` function."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from mppilab.control.engines.changes import SCALES
from mppilab.control.parameters import Count, Fraction, NonNegative, Positive
from mppilab.control.stream import MAX_EPISODES
from mppilab.study.keys.section import Section


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"must be [low, high] with low below high, not {list(pair)}")
    return pair


def positive_definite(rows: list[list[float]]) -> list[list[float]]:
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("must be a square matrix, as a list of rows")
    if not np.allclose(rows, np.transpose(rows), rtol=1e-6, atol=0):
        raise ValueError("must be symmetric")
    if (lowest := np.linalg.eigvalsh(rows)[0]) <= 0:
        raise ValueError(f"is not positive definite (an eigenvalue is {lowest:.3g}). Shrink the off-diagonal entries")
    return rows


Span = Annotated[tuple[float, float], AfterValidator(_ordered)]


def _not_reversed(pair: tuple[float, float]) -> tuple[float, float]:
    return pair if pair[0] == pair[1] else _ordered(pair)


Limits = Annotated[tuple[float, float], AfterValidator(_not_reversed)]
Delay = Annotated[int, Field(ge=0, le=1000)]  # in steps
Step = Annotated[int, Field(ge=0, lt=2**31)]


class Level(Section):
    std: NonNegative | list[NonNegative] | None = None
    covariance: Annotated[list[list[float]], AfterValidator(positive_definite)] | None = None

    @model_validator(mode="after")
    def _one_level(self) -> "Level":
        ways = [name for name in ("std", "covariance", "file") if name in type(self).model_fields]
        if sum(getattr(self, name) is not None for name in ways) != 1:
            raise ValueError(f"needs exactly one of {', '.join(ways)}")
        return self


class Region(Level):
    box: list[Span]


class Bump(Level):
    centre: list[float]
    width: Positive


class StillNoise(Level):
    file: str | None = None
    regions: list[Region] = Field([])
    bumps: list[Bump] = Field([])
    scale: NonNegative = 1.0


class Drift(Section):
    kind: Literal["ramp", "step"] = "ramp"
    start: Step
    end: Step | None = None
    to: StillNoise

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> "Drift":
        if self.kind == "step":
            self.end = self.start
        elif self.end is None or self.end <= self.start:
            raise ValueError("a ramp needs an `end` step after its `start`")
        return self


class Noise(StillNoise):
    drift: Drift | None = None
    mean: float | list[float] | None = None


class StartBox(Section):
    low: list[float]
    high: list[float]

    @model_validator(mode="after")
    def _is_a_box(self) -> "StartBox":
        if len(self.low) != len(self.high) or any(a > b for a, b in zip(self.low, self.high, strict=True)):
            raise ValueError("needs a `high` for each `low`, and none below it")
        return self


class Environment(Section):
    base: str
    start: list[float]
    start_spread: NonNegative | list[NonNegative]
    control_limits: list[NonNegative | Limits]
    arena: list[Span]
    grid: Count | list[Count]
    noise: Noise
    max_steps: Count
    nominal_control: float | list[float] = 0.0
    collisions: Literal["at_steps", "swept"] = "at_steps"


class Exploration(Section):
    may_be_empty = True

    scale: NonNegative = 1.0
    floor_std: NonNegative = 0.0
    obstacle_std: NonNegative = 0.0
    obstacle_range: Positive = 1.0


class Controller(Section):
    kind: str
    covariance: Literal["adaptive", "fixed", "oracle"] = "adaptive"
    fixed_std: Positive | list[NonNegative] = 0.25
    rollout: Literal["auto", "tuned", "plain"] = "auto"
    exploration: Exploration = Exploration()
    delay: Delay = 0


class Estimator(Section):
    rule: str
    initial_std: Positive = 0.25
    bounds: Annotated[tuple[Positive, Positive], AfterValidator(_ordered)] = (0.001, 10.0)
    visits: Literal["uniform", "burn_in"] = "uniform"
    burn_in_trials: Annotated[int, Field(ge=1, le=100_000)] = 20
    visit_floor: Annotated[float, Field(gt=0, le=1)] = 0.1


class Plant(Section):
    other_keys = tuple(SCALES)

    parameters: dict[str, Any] = Field({})
    actuator_lag: NonNegative = 0.0
    observation_std: NonNegative | list[NonNegative] = 0.0
    disturbance_correlation: Fraction = 0.0
    disturbance_dof: Annotated[float, Field(gt=2)] | None = None
    delay: Delay = 0
    substeps: Annotated[int, Field(ge=1, le=100_000)] = 1


class Route(Section):
    kind: Literal["lawnmower", "patrol"] = "lawnmower"
    dwell: Count = 43
    passes: Count = 2
    steps: Count = 8600
    waypoints: Annotated[list[list[float]], Field(min_length=1)] | None = None
    speed: Positive = 1.0
    gain: Positive = 2.0
    reach: Positive = 0.4


class Record(Section):
    every: Count = 10


class Learning(Section):
    episodes: Annotated[int, Field(ge=1, lt=MAX_EPISODES)] = 50
    penalty_weight: NonNegative = 5.0
    psi: NonNegative = 2.26


SECTIONS: dict[str, type[Section]] = {
    "environment": Environment,
    "controller": Controller,
    "estimator": Estimator,
    "plant": Plant,
    "route": Route,
    "record": Record,
    "learning": Learning,
}
