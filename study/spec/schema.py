"""The keys that a spec has whatever its kind of trial, with their types, defaults and descriptions."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mppilab.control.parameters import Positive
from mppilab.study import limits
from mppilab.study.keys.section import Section
from mppilab.study.kinds.registry import KINDS, SECTIONS


class Precision(Section):
    """Stops each point once its interval is narrow enough."""

    metric: str = Field(description="The metric whose interval is watched.")
    half_width: Positive = Field(description="The half-width to reach, in the metric's own units.")
    confidence: Annotated[float, Field(gt=0, lt=1)] = Field(default=0.95, description="The level of that interval.")


class Decide(Section):
    """Runs each point until a question is settled: a comparison along an axis, or requirements."""

    along: str | list[str] | None = Field(
        None, description="The axis whose labels are compared. A race may list several, to search a grid."
    )
    metric: str | None = Field(None, description="The rate or mean that the points are compared by.")
    margin: Positive | None = Field(
        None, description="The largest difference that would not matter, in the metric's own units."
    )
    baseline: Any = Field(
        None, description="The label that each of the others is compared with. Without one, they race for the best."
    )
    direction: Literal["min", "max"] | None = Field(
        None, description="Whether a lower or a higher metric is better, where that is not known."
    )
    require: str | list[str] | None = Field(
        None,
        description="In place of a comparison: a limit such as `collision_rate <= 0.01`, or a list of them. "
        "A point stops once all are met, or one is missed.",
    )
    bounds: dict[str, tuple[float, float]] | None = Field(
        None,
        description="The lowest and the highest value that a metric can have, as in `{lap_time: [0, 60]}`. A verdict "
        "on its mean then assumes nothing else.",
    )
    confidence: Annotated[float, Field(gt=0.5, lt=1)] = Field(
        0.95, description="The probability that none of the study's verdicts is false."
    )


class Tune(Section):
    """Searches for each point's best values before its trials run."""

    metric: str = Field(description="The metric that the candidates are judged by.")
    direction: Literal["min", "max"] | None = Field(
        default=None, description="Whether a lower or a higher metric is better, where that is not known."
    )
    budget: Annotated[int, Field(ge=32, le=limits.TUNING_BUDGET)] = Field(
        default=10_000, description="The search's trials for each point."
    )
    over: dict[str, Any] = Field(
        description="A range for each tuned key: `{log: [low, high]}`, `{linear: [low, high]}`, or a list of values. "
        "The spec's own value is tried first, or the range's middle if that value lies outside."
    )


class Keep(Section):
    """What the store keeps beside each trial's results."""

    paths: Annotated[int, Field(ge=0, le=limits.KEPT_PATHS)] | None = Field(
        default=None,
        description="How many paths of each outcome it keeps for each point. The default is 5, or 0 in a study of more "
        "than 1,000 points.",
    )


class Header(Section):
    """The keys that hold for a whole study, and so cannot be swept."""

    name: str = Field(description="Shown in tables and reports. The default is the file's name.")
    description: str = Field(default="", description="A sentence about the study, for its report.")
    protocol: Literal[tuple(name for name, kind in KINDS.items() if kind.is_computed)] = Field(  # type: ignore[valid-type]
        default=next(iter(KINDS)),
        description="What a trial is. `episode` is one closed-loop episode. `calibration` runs the estimator along a "
        "route, without a planner. `learning` is several episodes that carry the estimate on. `function` is one call "
        "of your function, and is the default where that key is given.",
    )
    trials: Annotated[int, Field(ge=1, le=limits.TRIALS)] = Field(
        default=1000, description="How many trials each point gets."
    )
    precision: Precision | None = Field(
        default=None, description="Stops each point once its interval is narrow enough. `trials` becomes a cap."
    )
    decide: Decide | None = Field(
        None, description="Stops each point once this question is settled. `trials` becomes a cap."
    )
    keep: Keep = Keep()


SWEEPABLE = ("seed", *SECTIONS, "tune")
