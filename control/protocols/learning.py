"""Episodes in sequence, with the estimate and its step count carried from each to the next."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from mppilab.control.protocols.episode import DIVERGED, Episode, State
from mppilab.control.protocols.error_curves import error_curves
from mppilab.control.tuned.trees import choose


def scenario_reward(tracking_error: Array, covariance_error: Array, weight: float, psi: float) -> Array:
    """−E_k ‖x_k − x*‖ − λ Ψ E_k ‖Σ_ε − Σ_w‖_F."""
    return -tracking_error - weight * psi * covariance_error


@dataclass
class Learning(Episode):
    @property
    def legs(self) -> int:
        return self.settings["learning"]["episodes"]

    def start(self) -> State:
        return super().start()._replace(visits=jnp.zeros(self.cells.size, jnp.int32))

    def begin(self, state: State, leg: Array) -> State:
        """Starts the next episode.

        After a diverged one the estimate may be spoilt, so the later ones count as diverged too.
        """
        fresh = self._fresh(leg, state.estimate, state.k)._replace(visits=state.visits)
        fresh = fresh._replace(plant=fresh.plant._replace(watch=state.plant.watch))
        goes_on = fresh.running & (state.outcome != DIVERGED)
        stopped = state._replace(step=jnp.int32(0), running=jnp.array(False))
        return choose(goes_on, fresh, stopped)

    def step(self, state: State, noise: Any) -> State:
        visits = self.count_visit(state.visits, self.cells.cell(state.plant.seen))
        return super().step(state, noise)._replace(visits=visits)

    def record(self, state: State) -> dict[str, Array]:
        results, scoring = self.episode_results(state), self.settings["learning"]
        reward = scenario_reward(
            results["tracking_error"], results["covariance_error"], scoring["penalty_weight"], scoring["psi"]
        )
        curves = error_curves(self.cell_errors(state), self.cells.cell(state.plant.seen))
        return {**results, **curves, "reward": jnp.where(state.outcome == DIVERGED, jnp.nan, reward)}

    def summary(self, state: State) -> dict[str, Array]:
        field = self.policy.believed_field(state.estimate, self.truth.in_cells(state.k))
        return {
            **self.field_results(field, state.visits, state.k, state.outcome == DIVERGED),
            **self.plant_results(state),
        }
