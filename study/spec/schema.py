"""The keys that a spec has whatever its kind of trial, with their types and defaults."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mppilab.control.parameters import Positive
from mppilab.study import limits
from mppilab.study.keys.section import Section
from mppilab.study.kinds.registry import KINDS, SECTIONS


class Precision(Section):
    metric: str
    half_width: Positive
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95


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
    confidence: Annotated[float, Field(gt=0.5, lt=1)] = Field(
        0.95, description="The probability that none of the study's verdicts is false."
    )


class Tune(Section):
    metric: str
    direction: Literal["min", "max"] | None = None
    budget: Annotated[int, Field(ge=32, le=limits.TUNING_BUDGET)] = 10_000
    over: dict[str, Any]


class Keep(Section):
    paths: Annotated[int, Field(ge=0, le=limits.KEPT_PATHS)] | None = None


class Header(Section):
    """The keys that hold for a whole study, and so cannot be swept."""

    name: str
    description: str = ""
    protocol: Literal[tuple(name for name, kind in KINDS.items() if kind.is_computed)] = next(iter(KINDS))  # type: ignore[valid-type]
    trials: Annotated[int, Field(ge=1, le=limits.TRIALS)] = 1000
    precision: Precision | None = None
    decide: Decide | None = Field(
        None, description="Stops each point once this question is settled. `trials` becomes a cap."
    )
    keep: Keep = Keep()


SWEEPABLE = ("seed", *SECTIONS, "tune")
