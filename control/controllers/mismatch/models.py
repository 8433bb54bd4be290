"""Scoring each sample on several models of the plant, by their mean cost or by the mean of their worst costs.

The tail mean is the conditional value at risk (Rockafellar and Uryasev 2000).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.system import System

RISKS = ("mean", "worst", "cvar90")
_COSTS = ("cost", "final_cost")


def risk_of(costs_on: Callable[[Any], Array], draws: Any, count: int, risk: str, rollouts: int) -> Array:
    """Each rollout's risk, (rollouts,). `costs_on` gives their costs for one of the `count` rows of `draws`.

    A cost that is NaN on any model makes the risk NaN.
    """
    if risk == "mean":
        return lax.scan(lambda total, row: (total + costs_on(row), None), jnp.zeros(rollouts), draws, count)[0] / count
    tail = 1 if risk == "worst" else count / 10  # in models, of which the last may count in part

    def insert(worst: Array, row: Any) -> tuple[Array, None]:
        """Adds one model's costs to `worst`, which holds the highest costs so far in falling order."""
        above = jnp.concatenate([jnp.full((1, rollouts), jnp.inf), worst[:-1]])
        return jnp.maximum(worst, jnp.minimum(above, costs_on(row))), None

    worst = lax.scan(insert, jnp.full((math.ceil(tail), rollouts), -jnp.inf), draws, count)[0]
    shares = np.minimum(tail - np.arange(len(worst)), 1) / tail
    return jnp.sum(shares[:, None] * worst, axis=0)


@dataclass
class Models:
    """The models of one trial, which stand in for the planner's system wherever a sample is scored."""

    planned: System
    count: int
    risk: str
    draws: Any  # with a row for each model
    build: Callable[[Any], System]  # from one row
    was_used: bool = False

    def scores(self, system: System, costs_on: Callable[[System], Array], rollouts: int) -> Array:
        """The risk of `costs_on` over the models. A cost that the controller put in the system's place is kept."""
        if system.dynamics is not self.planned.dynamics:
            raise ValueError(
                "controller.models replaces the system's dynamics, and this controller scores its samples on other "
                "dynamics of its own. Pass rollout_costs the system that the controller was given, or remove the key"
            )
        self.was_used = True
        shared = [name for name in _COSTS if getattr(system, name) is getattr(self.planned, name)]

        def costs_on_row(row: Any) -> Array:
            model = self.build(row)
            return costs_on(replace(system, **{name: getattr(model, name) for name in ("dynamics", *shared)}))

        return risk_of(costs_on_row, self.draws, self.count, self.risk, rollouts)
