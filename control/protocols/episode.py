"""One closed-loop episode: steer until the goal, a collision or the step limit."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.clock import called
from mppilab.control.controllers.base import Decision
from mppilab.control.controllers.gradients.blind_spots import FLAT, JUMPS
from mppilab.control.controllers.mismatch.delay import predicted
from mppilab.control.engines.view import sensing
from mppilab.control.linalg import frobenius, total
from mppilab.control.parameters import build_from
from mppilab.control.plant import PlantNoise, PlantState
from mppilab.control.policy import Policy
from mppilab.control.protocols.base import Protocol
from mppilab.control.protocols.step_collisions import Passage
from mppilab.control.protocols.tally import Tally
from mppilab.control.stream import normal_pairs, stream_key, unpaired
from mppilab.control.stream_core import Purpose
from mppilab.control.tuned.lanes import computed_once

GOAL, COLLISION, TIMEOUT, DIVERGED = range(4)
# By outcome. A diverged trial costs as much as a collision, so that it can never improve a mean.
TERMINAL_COSTS = (-100.0, 100.0, 0.0, 100.0)

_ALL_STEPS = 0.999  # as a share, which a division may round
_SATURATED = 0.99  # of the way from the middle of a control's range to its limit

_REDUCTIONS = {
    "path_length": "sum",
    "min_clearance": "min",
    "control_effort": "mean",
    "control_smoothness": "mean",
    "effective_samples": "mean",
    "saturation": "mean",
    "covariance_error": "mean",
    "tracking_error": "mean",
    "mean_cost": "mean",
    "nonfinite_rollouts": "sum",
}


class State(NamedTuple):
    plant: PlantState
    memory: Any  # the controller's
    estimate: Any  # the estimator's
    last_control: Array
    totals: Array
    outcome: Array  # TIMEOUT until something else ends the episode
    k: Array  # steps since the trial began
    step: Array
    running: Array
    visits: Array | None = None


@dataclass
class Episode(Protocol):
    """One trial as a single episode, in which the controller steers the plant and the estimator learns."""

    def __post_init__(self) -> None:
        super().__post_init__()
        settings = self.settings["controller"]
        self.controller = build_from(self.builders.controller, settings, self.system)
        self.policy = Policy(
            self.system,
            self.controller,
            self.estimator,
            settings["covariance"],
            settings["fixed_std"],
            settings["exploration"],
            settings["rollout"] if isinstance(settings["rollout"], str) else "auto",  # a plug-in may own that name
            self.planners_models(self.settings["models"]) if "models" in self.settings else None,
        )
        self.own_metrics = self.plant.system.named_metrics
        reductions = {name: each.reduce for name, each in self.own_metrics.items()}
        self.tally = Tally(
            _REDUCTIONS | reductions | dict.fromkeys(self.settings.get("controller_metrics", ()), "mean")
        )

    @property
    def legs(self) -> int:
        return 1

    def start(self) -> State:
        return self._fresh(jnp.int32(0), self.estimator.init(), jnp.int32(0))

    def begin(self, state: State, leg: Array) -> State:
        return state

    def _fresh(self, episode: Array, estimate: Any, k: Array) -> State:
        plant = self.plant.begin(self.seed, self.trial, episode)
        return State(
            plant=plant,
            memory=self.policy.begin(plant.seen),
            estimate=estimate,
            last_control=plant.actuators,
            totals=self.tally.empty(),
            outcome=jnp.int32(TIMEOUT),
            k=k,
            step=jnp.int32(0),
            running=k < self.settings["halt"],
        )

    def draw(self, leg: Array, step: Array) -> tuple[Array, PlantNoise]:
        *rows, rollouts = self.controller.noise_shape
        key = stream_key(self.seed, self.trial, Purpose.SAMPLING, leg)
        sampling = normal_pairs(key, step, math.prod(rows), rollouts)
        return sampling, self.plant.draw(self.plant.keys(self.seed, self.trial, leg), step)

    def planned_from(self, state: State) -> tuple[Array, Array]:
        """The state and the time that the controller is given."""
        seen, t = state.plant.seen, self.plant.time(state.plant)
        if "delay" not in self.settings:
            return seen, t
        return predicted(self.system, seen, t, state.plant.commands, self.settings["delay"])

    def step(self, state: State, noise: tuple[Array, PlantNoise]) -> State:
        policy, seen, t = self.policy, state.plant.seen, self.plant.time(state.plant)
        ahead, then = self.planned_from(state)
        true = computed_once(self.truth.at(self.cells.position(state.plant.x), state.k))
        believed = policy.believed_covariance(state.estimate, ahead, true)
        covariance = computed_once(policy.sampling_covariance(believed, ahead, then))
        shape = self.controller.noise_shape
        sampling = unpaired(noise[0], math.prod(shape[:-1])).reshape(shape)
        decision = policy.act(state.memory, ahead, then, covariance, sampling)
        plant, passage = self.plant.tested_step(state.plant, decision.control, true, noise[1])
        mismatch = frobenius((covariance if covariance.shape == true.shape else believed) - true)
        with sensing(plant.inner):
            outcome = self._outcome(passage.x, passage.t, decision.control, passage.collided)
            measured = self._measure(state, decision, passage, mismatch)
        k, step, estimate = state.k + 1, state.step + 1, state.estimate
        if self.settings.get("adapts", True):
            acted = plant.commands[self.settings["delay"]] if "delay" in self.settings else decision.control
            estimate = policy.learn(estimate, state.k, seen, t, acted, plant.seen)
        return state._replace(
            plant=plant._replace(x=passage.x),
            memory=decision.memory,
            estimate=estimate,
            last_control=decision.control,
            totals=self.tally.add(state.totals, measured),
            outcome=outcome,
            k=k,
            step=step,
            running=(outcome == TIMEOUT) & (step < self.system.max_steps) & (k < self.settings["halt"]),
        )

    def _outcome(self, x: Array, t: Array, u: Array, collided: Array) -> Array:
        finite = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(u))
        ended = jnp.where(collided, COLLISION, jnp.where(self.plant.system.has_arrived(x, t), GOAL, TIMEOUT))
        return jnp.where(finite, ended, DIVERGED).astype(jnp.int32)

    def _measure(self, before: State, decision: Decision, passage: Passage, mismatch: Array) -> dict[str, Any]:
        world, u, limits, free = self.plant.system, decision.control, self.system.limits, self.system.is_free
        pushed = free & (jnp.abs(2 * u - limits[:, 0] - limits[:, 1]) >= _SATURATED * (limits[:, 1] - limits[:, 0]))
        x, t = passage.x, passage.t
        return {
            "path_length": world.travelled(before.plant.x, x),
            "min_clearance": passage.clearance,
            "control_effort": total(u**2),
            "control_smoothness": total((u - before.last_control) ** 2),
            "effective_samples": decision.effective_samples,
            "saturation": total(1.0 * pushed) / jnp.maximum(total(1.0 * free), 1),
            "covariance_error": mismatch,
            "tracking_error": world.distance_to_target(x, t),
            "mean_cost": world.stage_cost(x, u, t),
            "nonfinite_rollouts": decision.nonfinite_rollouts,
            **decision.metrics,
            **{name: called(metric.value, x, u, t=t) for name, metric in self.own_metrics.items()},
        }

    def cell_errors(self, state: State) -> Array:
        """‖Σ_s − Σ_w(s)‖_F for the field that the controller believes in, (cells,)."""
        true = self.truth.in_cells(state.k)
        return frobenius(self.policy.believed_field(state.estimate, true) - true)

    def episode_results(self, state: State) -> dict[str, Array]:
        return {
            "outcome": state.outcome,
            "terminal_cost": jnp.asarray(TERMINAL_COSTS)[state.outcome],
            "steps": state.step,
            **self.tally.results(state.totals, state.step),
        }

    def doubts(self, state: State) -> Array:
        """The plant's flags, and for a controller that follows gradients, whether its cost jumped or was flat."""
        if JUMPS not in self.tally.reductions or FLAT not in self.tally.reductions:
            return super().doubts(state)
        shares = self.tally.results(state.totals, state.step)
        return jnp.append(super().doubts(state), jnp.array([shares[JUMPS] > 0, shares[FLAT] > _ALL_STEPS]))

    def record(self, state: State) -> dict[str, Array]:
        return {}

    def summary(self, state: State) -> dict[str, Array]:
        final_error = jnp.mean(self.cell_errors(state))
        return {**self.episode_results(state), "final_error": final_error, **self.plant_results(state)}
