"""Which of a closed-loop point's keys a search may change."""

from collections.abc import Mapping
from typing import Any

from mppilab.study.errors import InputError, suggestion
from mppilab.study.keys.validation import names_of
from mppilab.study.kinds.base import TrialKind
from mppilab.study.kinds.closed_loop.settings import PLUG_INS, LoopSettings
from mppilab.study.kinds.closed_loop.spec import schema


class TunableKeys:
    """The part of a SpecReader that `tune` asks."""

    def __init__(self, kind: TrialKind[LoopSettings]) -> None:
        self.kind = kind

    def check_tunable(self, key: str) -> None:
        section, name, *_ = (*key.split("."), "")
        if section in (*schema.SECTIONS, "seed", "tune") and section not in PLUG_INS:
            raise InputError("only a controller's, an estimator's and a system's own keys can be tuned. Sweep it.")
        if section not in PLUG_INS:
            hint = suggestion(section, PLUG_INS) if name else f"Give the whole key, as in controller.{key}."
            raise InputError(f"unknown key. {hint}")
        if name in ("", PLUG_INS[section]):
            raise InputError(f"cannot be tuned, since each {section} has keys of its own. Sweep it, and use `rank`.")
        if section == "controller" and not self.kind.record.is_steered:
            raise InputError(f"has no effect under `protocol: {self.kind.name}`. Remove it.")
        if section == "environment" and name in names_of(schema.Environment):
            raise InputError("sets the task, and only a system's own keys can be tuned. Sweep it.")

    def is_tuned_here(self, key: str, settings: LoopSettings, over: Mapping[str, Any]) -> bool:
        """Whether tuning `key` can affect this point.

        `fixed_std` and the estimator each matter under only some covariances.
        """
        if "controller.covariance" in over:
            return True
        if key == "controller.fixed_std":
            is_scouted = settings.estimator.visits != "uniform"
            return settings.controller.covariance == "fixed" or settings.keeps_field or is_scouted
        return settings.adapts or not key.startswith("estimator.")

    def held_while_tuning(self, settings: LoopSettings, variant: LoopSettings) -> dict[str, Any]:
        """Pins the plant at the spec's value of a system's key, so that tuning changes only the planner's model.

        The plant scores the trials, and so must not change. Its own parameter is left out of the settings where that
        equals the model's.
        """
        own = {**variant.at("plant.parameters"), **settings.at("plant.parameters")}
        model, tried = settings.environment.keys, variant.environment.keys
        changed = {name: value for name, value in model.items() if tried.get(name) != value}
        kept = {**changed, **settings.plant.parameters}
        held = sorted([name, value] for name, value in kept.items() if name not in own)
        return {"plant.parameters": own} | ({"plant.held": held} if held else {})
