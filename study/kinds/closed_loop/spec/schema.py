"""The closed loop's keys, with their types, defaults and descriptions.

The manual's reference and the JSON Schema are made from these. A plug-in's own keys come from its `build` function.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from mppilab.control.controllers.mismatch.models import RISKS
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
    """How strong a disturbance is. Give exactly one of its keys."""

    std: NonNegative | list[NonNegative] | None = Field(
        default=None, description="The standard deviation: one number, or one for each component."
    )
    covariance: Annotated[list[list[float]], AfterValidator(positive_definite)] | None = Field(
        default=None, description="A positive definite matrix, as a list of rows, in place of `std`."
    )

    @model_validator(mode="after")
    def _one_level(self) -> "Level":
        ways = [name for name in ("std", "covariance", "file") if name in type(self).model_fields]
        if sum(getattr(self, name) is not None for name in ways) != 1:
            raise ValueError(f"needs exactly one of {', '.join(ways)}")
        return self


class Region(Level):
    """A box in which another level replaces the background."""

    box: list[Span] = Field(description="`[low, high]` for each cell coordinate. The high edge lies outside the box.")


class Bump(Level):
    """Noise that is added around a place, weighted by exp(−distance² / 2 width²)."""

    centre: list[float] = Field(description="Its place, in the cell coordinates.")
    width: Positive = Field(description="The distance at which its weight has fallen to 61%.")


class StillNoise(Level):
    """A field of covariances: a background, then regions that replace it, then bumps that add to it."""

    file: str | None = Field(
        default=None, description="A measured grid that covers the arena, as a `.npy` or CSV file, in place of `std`."
    )
    regions: list[Region] = Field(
        default=[],
        description="Boxes in which another level replaces the background. Where two overlap, the later one wins.",
    )
    bumps: list[Bump] = Field(
        default=[], description="Noise that is added around a place, weighted by exp(−distance² / 2 width²)."
    )
    scale: NonNegative = Field(default=1.0, description="Multiplies every standard deviation.")


class Drift(Section):
    """A change to another field during the trial."""

    kind: Literal["ramp", "step"] = Field(
        default="ramp",
        description="`ramp` moves the covariance linearly from `start` to `end`. `step` jumps at `start`.",
    )
    start: Step = Field(description="The step of the trial at which the change begins.")
    end: Step | None = Field(default=None, description="The step at which a ramp is complete.")
    to: StillNoise = Field(description="The field afterwards. It has the keys of `noise`, except `drift` and `mean`.")

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> "Drift":
        if self.kind == "step":
            self.end = self.start
        elif self.end is None or self.end <= self.start:
            raise ValueError("a ramp needs an `end` step after its `start`")
        return self


class Noise(StillNoise):
    """The true disturbance."""

    drift: Drift | None = Field(default=None, description="A change to another field during the trial.")
    mean: float | list[float] | None = Field(
        default=None,
        description="A steady wind, added to the disturbance: one number, or one for each component. `scale` and "
        "`drift` leave it alone.",
    )


class StartBox(Section):
    """A box from which each trial draws its start, uniformly."""

    low: list[float] = Field(description="The least value of each state variable.")
    high: list[float] = Field(description="The greatest value of each state variable.")

    @model_validator(mode="after")
    def _is_a_box(self) -> "StartBox":
        if len(self.low) != len(self.high) or any(a > b for a, b in zip(self.low, self.high, strict=True)):
            raise ValueError("needs a `high` for each `low`, and none below it")
        return self


class Environment(Section):
    """The system and its world. A key that the spec leaves out takes the system's own value."""

    base: str = Field(description="A bundled system, or your own as `robot.py:build`.")
    start: list[float] = Field(
        description="The first state, or `{low: [...], high: [...]}` for a uniformly random one."
    )
    start_spread: NonNegative | list[NonNegative] = Field(
        description="The half-width of a random start: one number, or one for each state variable."
    )
    control_limits: list[NonNegative | Limits] = Field(
        description="For each control, `b` for ±b, or `[low, high]`. Equal limits lock that control."
    )
    arena: list[Span] = Field(
        description="`[low, high]` for each cell coordinate. The bundled vehicles' walls stand there."
    )
    grid: Count | list[Count] = Field(
        description="The estimator's cells along each coordinate: one number, or a list. A cell leaves out its "
        "upper edge. Outside the arena, the nearest cell counts."
    )
    noise: Noise = Field(
        description="The true disturbance. With its own `std`, `covariance` or `file` it replaces the system's "
        "field, but keeps its `mean`. Otherwise it changes the system's field."
    )
    max_steps: Count = Field(description="The steps after which an episode times out.")
    nominal_control: float | list[float] = Field(
        default=0.0,
        description="The control at rest. It is the first plan, the plan's padding, the centre of the control cost, "
        "and LQR's trim. `check` suggests a value if the start falls away under it.",
    )
    collisions: Literal["at_steps", "swept"] = Field(
        default="at_steps",
        description="`swept` tests the whole move between two states. `at_steps` tests only its end.",
    )


class Exploration(Section):
    """Wider sampling than the covariance Σ gives."""

    may_be_empty = True

    scale: NonNegative = Field(default=1.0, description="Multiplies the sampling deviation.")
    floor_std: NonNegative = Field(default=0.0, description="A deviation that is added everywhere.")
    obstacle_std: NonNegative = Field(default=0.0, description="A deviation that is added near obstacles.")
    obstacle_range: Positive = Field(
        default=1.0, description="The clearance over which the variance from `obstacle_std` falls by a factor of e."
    )


class Models(Section):
    """The models on which a sampler scores each sample. They are new in each trial, and independent of the plant."""

    count: Annotated[int, Field(ge=1, le=10_000)] = Field(default=8, description="How many models are drawn.")
    risk: Literal[RISKS] = Field(  # type: ignore[valid-type]
        default="mean", description="A sample's score: its mean cost, its highest, or the mean of its highest tenth."
    )
    parameters: dict[str, Any] = Field(
        default={},
        description="The system's own keys, each a number or a draw as in `plant.parameters`. A MuJoCo system also "
        "takes `mass_scale`, `friction_scale` and `gain_scale` here.",
    )

    @model_validator(mode="before")
    @classmethod
    def _with_factors_as_a_plant_has_them(cls, written: Any) -> Any:
        if not isinstance(written, dict) or not isinstance(parameters := written.get("parameters", {}), dict):
            return written
        factors = {name: written[name] for name in SCALES if name in written}
        return {name: each for name, each in written.items() if name not in factors} | {
            "parameters": parameters | factors
        }


class Controller(Section):
    """The planner. These keys hold for every kind, and each kind adds its own."""

    kind: str = Field(description="A bundled controller, or your own as `planner.py:build`.")
    covariance: Literal["adaptive", "fixed", "oracle"] = Field(
        default="adaptive",
        description="What it samples with: `adaptive` is the estimate for the current cell, `fixed` is "
        "diag(`fixed_std`²), and `oracle` is the true covariance.",
    )
    fixed_std: Positive | list[NonNegative] = Field(
        default=0.25,
        description="The deviation under `covariance: fixed`: one number, or one for each control. A 0 holds that "
        "control at its plan. It is also the baseline of a calibration's crossover.",
    )
    rollout: Literal["auto", "tuned", "plain"] = Field(
        default="auto", description="The form of the compiled rollouts. It changes only their speed and last bits."
    )
    exploration: Exploration = Field(
        default=Exploration(),
        description="Samples with scale² Σ + (floor_std² + obstacle_std² exp(−clearance / obstacle_range)) I in "
        "place of Σ.",
    )
    delay: Delay = Field(
        default=0,
        description="Plans from the state that the model predicts after this many commands that are already sent.",
    )
    models: Models | None = Field(default=None, description="Scores each sample on several drawn models.")


class Estimator(Section):
    """What learns the disturbance covariance. These keys hold for every rule, and each rule adds its own."""

    rule: str = Field(description="A bundled estimator, or your own as `estimator.py:build`.")
    initial_std: Positive = Field(
        default=0.25,
        description="The deviation that each cell starts with. In a calibration or learning study the default is 2.",
    )
    bounds: Annotated[tuple[Positive, Positive], AfterValidator(_ordered)] = Field(
        default=(0.001, 10.0), description="The least and the greatest eigenvalue of an estimate."
    )
    visits: Literal["uniform", "burn_in"] = Field(
        default="uniform",
        description="How often `diffusion` takes each cell to be visited. `burn_in` counts visits on the route, or "
        "under the fixed controller.",
    )
    burn_in_trials: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=20, description="The trials in which a burn-in counts visits."
    )
    visit_floor: Annotated[float, Field(gt=0, le=1)] = Field(
        default=0.1, description="After a burn-in, no cell counts for less than this share of even visits."
    )


class Plant(Section):
    """How the simulated world differs from the planner's model. The estimator sees any difference as disturbance."""

    other_keys = tuple(SCALES)

    parameters: dict[str, Any] = Field(
        default={},
        description="The system's own keys, for the plant alone. Each is a value or a draw. They reach the plant's "
        "functions, metrics and `disturbance`, but not its noise field, limits or grid.",
    )
    actuator_lag: NonNegative = Field(default=0.0, description="The actuators' first-order time constant, in seconds.")
    observation_std: NonNegative | list[NonNegative] = Field(
        default=0.0,
        description="Noise on the state that the controller and the estimator see: one number, or one for each "
        "state variable.",
    )
    disturbance_correlation: Fraction = Field(
        default=0.0,
        description="The correlation between the disturbances of successive steps. The covariance stays the same.",
    )
    disturbance_dof: Annotated[float, Field(gt=2)] | None = Field(
        default=None,
        description="Draws the disturbance from Student's t with these degrees of freedom. The covariance stays the "
        "same.",
    )
    delay: Delay = Field(
        default=0,
        description="Whole steps between a command and its effect. The nominal control acts until the first command "
        "arrives.",
    )
    substeps: Annotated[int, Field(ge=1, le=100_000)] = Field(
        default=1,
        description="The plant takes this many steps of `dt` / `substeps` in each control step, and tests for a "
        "collision after each. The system needs a parameter `dt`; setting `parameters.dt` alone would "
        "only slow the plant down. A MuJoCo system divides its timestep instead.",
    )


class Route(Section):
    """Where a calibration goes."""

    kind: Literal["lawnmower", "patrol"] = Field(
        default="lawnmower",
        description="`lawnmower` visits the cells on a schedule, row by row, and begins each pass at the first "
        "cell. `patrol` drives the real plant through waypoints, and ignores obstacles.",
    )
    dwell: Count = Field(default=43, description="The lawnmower's steps in each cell.")
    passes: Count = Field(default=2, description="The lawnmower's passes over the arena.")
    steps: Count = Field(default=8600, description="The length of a patrol.")
    waypoints: Annotated[list[list[float]], Field(min_length=1)] | None = Field(
        default=None,
        description="The places that a patrol visits in a loop. By default they are the ends of each row of cells.",
    )
    speed: Positive = Field(default=1.0, description="A patrol's top speed.")
    gain: Positive = Field(default=2.0, description="A patrol aims for the speed min(`speed`, `gain` × distance).")
    reach: Positive = Field(
        default=0.4, description="Within this distance of a waypoint, a patrol moves on to the next."
    )


class Record(Section):
    """What a calibration stores."""

    every: Count = Field(default=10, description="The steps between the stored points of its curves.")


class Learning(Section):
    """A trial of several episodes, which carries the estimate from each to the next."""

    episodes: Annotated[int, Field(ge=1, lt=MAX_EPISODES)] = Field(default=50, description="The episodes in one trial.")
    penalty_weight: NonNegative = Field(default=5.0, description="λ of the reward, the weight of the covariance error.")
    psi: NonNegative = Field(
        default=2.26, description="Ψ of the reward, the gain from covariance error to tracking error."
    )


SECTIONS: dict[str, type[Section]] = {
    "environment": Environment,
    "controller": Controller,
    "estimator": Estimator,
    "plant": Plant,
    "route": Route,
    "record": Record,
    "learning": Learning,
}
