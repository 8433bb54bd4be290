"""The assumptions of the paper's theorems, and which of them a point breaks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mppilab.study.kinds.closed_loop.settings import LoopSettings

# For a key of `plant`: its value in the paper's world, and what any other breaks.
_IDEAL_PLANT: dict[str, tuple[Any, str]] = {
    "observation_std": (0, "sensor noise enters the residuals"),
    "actuator_lag": (0, "the actuators lag, and the model does not"),
    "delay": (0, "commands act late, and the model's do not"),
    "substeps": (1, "the plant is integrated more finely than the model"),
    "disturbance_correlation": (0, "the disturbance is correlated in time"),
    "disturbance_dof": (None, "the disturbance has heavy tails, and is not Gaussian"),
}
_LEAST_SHARE_OF_VISITS = 0.5  # of those that the design assumes


def _differs(value: Any, ideal: Any) -> bool:
    return value is not None if ideal is None else bool(np.any(np.asarray(value) != ideal))


def of_the_plant(settings: LoopSettings) -> Iterator[str]:
    """Yields each way in which the plant departs from the paper's.

    The paper takes x' = f(x, u) + w, with f known, x observed, and w Gaussian, white and of zero mean.
    """
    plant, environment = settings.plant, settings.environment
    for key, (ideal, broken) in _IDEAL_PLANT.items():
        if _differs(plant.keys[key], ideal):
            yield f"{broken} (plant.{key})"
    if wrong := list(plant.parameters):
        yield f"the model is wrong about {', '.join(wrong)} (plant.parameters)"
    of_noise = (key.partition(".")[2] for key in environment.draws if key.startswith("noise."))
    drawn = {*of_noise, *settings.system.drawn_noise}
    if environment.noise["mean"] or "mean" in drawn:
        yield "the disturbance has a mean (environment.noise.mean)"
    if drawn - {"mean"}:
        yield "each trial has its own noise field (environment.noise)"


def of_the_controller(settings: LoopSettings) -> Iterator[str]:
    """Yields each way in which the controller departs from the paper's: MPPI that samples with the estimate itself."""
    controller = settings.controller
    if controller.kind != "mppi":
        yield f"the controller is {controller.kind}, not the paper's MPPI"
    if controller.keys.get("models"):
        yield "samples are scored on several models (controller.models)"
    exploration = controller.exploration
    if exploration["scale"] != 1 or exploration["floor_std"] or exploration["obstacle_std"]:
        yield "the samples are wider than the estimate (controller.exploration)"


def of_the_route(visits: np.ndarray, assumed: np.ndarray) -> Iterator[str]:
    """Yields a sentence if the trials visit some cells far less often than the design assumes.

    `visits` are a store's steps in each cell, and `assumed` the design's probabilities.
    """
    expected = assumed * visits.sum()
    if unseen := int(np.sum(visits == 0)):
        yield f"the store's trials never visit {unseen} of the {len(visits)} cells"
    elif rare := int(np.sum(visits < _LEAST_SHARE_OF_VISITS * expected - 3 * np.sqrt(expected))):
        yield f"the store's trials visit {rare} cells less than half as often as estimator.visits assumes"
