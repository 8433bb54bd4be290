"""Finds the bundled plug-ins. To add one, put its file in its folder and its name in `__init__.pyi`."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_ROOMS = {"environment": "systems", "controller": "controllers", "estimator": "estimators"}
_PUBLIC = (Path(__file__).parent / "__init__.pyi").read_text()

# For each section of a spec: the bundled names, and the default among them.
BUNDLED = {section: re.findall(rf"^from \.{room}\.(\w+) import \1 ", _PUBLIC, re.M) for section, room in _ROOMS.items()}
DEFAULTS = {"environment": "uav", "controller": "mppi", "estimator": "diffusion"}


def bundled_builder(section: str, name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"mppilab.control.{_ROOMS[section]}.{name}"), name)
