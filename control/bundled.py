"""The bundled plug-ins. A file in its room and its line in `__init__.pyi` make one known everywhere."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_ROOMS = {"environment": "systems", "controller": "controllers", "estimator": "estimators"}
_PUBLIC = (Path(__file__).parent / "__init__.pyi").read_text()

# By the section of a spec: the names, and the one that it takes by default.
BUNDLED = {section: re.findall(rf"^from \.{room}\.(\w+) import \1 ", _PUBLIC, re.M) for section, room in _ROOMS.items()}
DEFAULTS = {"environment": "uav", "controller": "mppi", "estimator": "diffusion"}


def bundled_builder(section: str, name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"mppilab.control.{_ROOMS[section]}.{name}"), name)
