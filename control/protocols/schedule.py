"""How long a calibration run is. Free of JAX, since readers of a store need it too."""

from collections.abc import Mapping
from typing import Any


def route_steps(route: Mapping[str, Any], cells: int) -> Any:
    return route["dwell"] * route["passes"] * cells if route["kind"] == "lawnmower" else route["steps"]
