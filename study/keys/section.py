"""The base of every model of a spec's keys."""

import typing
import unicodedata
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from mppilab.control.parameters import type_names


def keyword(text: str) -> str:
    """A name as the program spells it: `UAV` becomes `uav`, and `running-mean` becomes `running_mean`."""
    return unicodedata.normalize("NFKC", text).strip().lower().replace("-", "_").replace(" ", "_")


def _holds_boolean(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_holds_boolean, value)))


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, validate_default=True, coerce_numbers_to_str=True, protected_namespaces=()
    )
    may_be_empty: ClassVar[bool] = False  # `none` then gives it its defaults
    other_keys: ClassVar[tuple[str, ...]] = ()  # further keys of the section, which are checked elsewhere

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_write_it(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[info.field_name or ""].annotation
        literals = [each for each in (kind, *typing.get_args(kind)) if typing.get_origin(each) is Literal]
        for each in (each for literal in literals for each in typing.get_args(literal)):
            if isinstance(value, str) and keyword(str(each)) == keyword(value):
                return each
        if value is None or (isinstance(value, str) and keyword(value) == "none"):
            if type(None) in typing.get_args(kind):
                return None
            if kind == dict[str, Any] or getattr(kind, "may_be_empty", False):
                return {}
        if _holds_boolean(value) and kind is not Any and "bool" not in type_names(kind):
            raise ValueError("cannot be true or false")
        return value


class Seed(Section):
    seed: Annotated[int, Field(ge=0, lt=2**64)] = Field(
        default=0, description="Chooses the random numbers. Points with the same seed meet the same worlds and gusts."
    )
