"""The functions that a point names: bundled ones, or the user's."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from mppilab.control.bundled import bundled_builder
from mppilab.control.estimators.base import unchanging
from mppilab.control.protocols.base import Builders, Protocol
from mppilab.control.protocols.calibration import Calibration
from mppilab.study.files.user_code import user_function
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.settings import LoopSettings


def find_builder(section: str, reference: str, files: HeldFiles) -> Callable[..., Any]:
    return user_function(reference, files) if ":" in reference else bundled_builder(section, reference)


def has_own_key(build: Callable[..., Any] | None, name: str) -> bool:
    """Whether a controller has a parameter named like a shared key. The key is then that parameter, and only that."""
    return build is not None and name in inspect.signature(build).parameters


def builders_of(settings: LoopSettings, files: HeldFiles) -> Builders:
    rule = settings.estimator.rule
    return Builders(
        find_builder("environment", settings.environment.base, files),
        find_builder("controller", settings.controller.kind, files),
        find_builder("estimator", rule, files) if rule else unchanging,
        settings.loop(),
    )


def without_controller(build: Callable[..., Any], world: Mapping[str, Any], trial: Any) -> Protocol:
    """Builds a trial that needs no controller, so that its system and its plant can be read."""
    idle = {"estimator": {}, "route": {}, "record": {"every": 1}}
    return Builders(build, unchanging, unchanging, Calibration).trial({**world, **idle}, trial)  # type: ignore[arg-type]
