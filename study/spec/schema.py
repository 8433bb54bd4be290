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
    keep: Keep = Keep()


SWEEPABLE = ("seed", *SECTIONS, "tune")
