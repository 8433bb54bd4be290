"""How long a calibration run is. Free of JAX, since readers of a store need it too."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def route_steps(route: Mapping[str, Any], cells: int) -> Any:
    return route["dwell"] * route["passes"] * cells if route["kind"] == "lawnmower" else route["steps"]


def recorded_steps(steps: int, every: int) -> np.ndarray:
    """The steps at which a curve is stored: every `every`-th, and always the first and the last."""
    return np.append(np.arange(0, steps, every), steps)
