"""The estimator along a route, without MPPI. A leg is the stretch up to the next point of the curves."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mppilab.control.clock import Moment, planning_at
from mppilab.control.engines.quaternions import at_quaternions, turn_between
from mppilab.control.estimators.base import estimated_field
from mppilab.control.linalg import frobenius
from mppilab.control.plant import PlantNoise, PlantState
from mppilab.control.protocols.base import Protocol
from mppilab.control.protocols.error_curves import error_curves
from mppilab.control.protocols.routes import default_waypoints, lawnmower_order, patrol_control
from mppilab.control.protocols.schedule import route_steps


class State(NamedTuple):
    plant: PlantState
    estimate: Any
    visits: Array
    cell: Array  # the one updated last
    waypoint: Array
    k: Array
    stop: Array  # the k at which this leg ends
    step: Array
    running: Array


@dataclass
class Calibration(Protocol):
    """One trial as a route that the plant follows without a controller, while the estimator learns."""

    slots = 1  # a step draws too few numbers for sharing them to pay

    def __post_init__(self) -> None:
        super().__post_init__()
        self.route, self.every = self.settings["route"], self.settings["record"]["every"]

    @property
    def legs(self) -> int:
        return self.settings["record"]["points"]

    def start(self) -> State:
        plant, zero = self.plant.begin(self.seed, self.trial, 0), jnp.int32(0)
        first = zero if self.route["kind"] == "lawnmower" else self.cells.cell(plant.seen)
        visits = jnp.zeros(self.cells.size, jnp.int32)
        return State(plant, self.estimator.init(), visits, first, zero, zero, zero, zero, jnp.array(False))

    def begin(self, state: State, leg: Array) -> State:
        last = jnp.minimum(route_steps(self.route, self.cells.size), self.settings["halt"])
        stop = jnp.minimum(leg * self.every, last)
        return state._replace(stop=stop, step=jnp.int32(0), running=state.k < stop)

    def draw(self, leg: Array, step: Array) -> PlantNoise:
        return self.plant.draw(self.plant.keys(self.seed, self.trial, 0), (leg - 1) * self.every + step)

    def step(self, state: State, noise: PlantNoise) -> State:
        if self.route["kind"] == "lawnmower":
            before, u = self._placed(state), self.system.nominal
        else:
            state, u = self._patrol(state)
            before = state.plant
        plant = self.plant.step(before, u, self.truth.at(self.cells.position(before.x), state.k), noise)
        cell, k = self.cells.cell(before.seen), state.k + 1
        residual = self.system.residual(before.seen, u, plant.seen, self.plant.time(before))
        return state._replace(
            plant=plant,
            estimate=self.estimator.update(state.estimate, cell, residual, state.k),
            visits=self.count_visit(state.visits, cell),
            cell=cell,
            k=k,
            step=state.step + 1,
            running=k < state.stop,
        )

    def _placed(self, state: State) -> PlantState:
        """The plant in its start state, moved to the centre of the cell that the schedule has reached."""
        cell = jnp.asarray(lawnmower_order(self.cells))[state.k // self.route["dwell"] % self.cells.size]
        moved = dict(zip(self.cells.coordinates, self.cells.in_state(self.cells.centre(cell)), strict=True))
        x = jnp.array([moved.get(i, value) for i, value in enumerate(self.system.start_range[0])], jnp.float32)
        seen, true = state.plant.seen, state.plant.x
        error = at_quaternions(self.system.quaternions, seen - true, turn_between, seen, true)
        return state.plant._replace(x=x, seen=self.system.moved(x, error))

    def _patrol(self, state: State) -> tuple[State, Array]:
        listed, seen = self.route["waypoints"], state.plant.seen
        waypoints = default_waypoints(self.cells) if listed is None else jnp.asarray(listed)
        offset = waypoints[state.waypoint] - self.cells.in_world(jnp.array([seen[i] for i in self.cells.coordinates]))
        waypoint = (state.waypoint + (jnp.linalg.norm(offset) < self.route["reach"])) % len(waypoints)
        with planning_at(Moment(self.plant.time(state.plant))):
            u = patrol_control(self.system, seen, waypoints[waypoint], self.route)
        return state._replace(waypoint=waypoint), u

    def _field(self, state: State) -> Array:
        return estimated_field(self.estimator, state.estimate, self.cells.size)

    def record(self, state: State) -> dict[str, Array]:
        return error_curves(frobenius(self._field(state) - self.truth.in_cells(state.k)), state.cell)

    def summary(self, state: State) -> dict[str, Array]:
        lost = ~jnp.all(jnp.isfinite(state.plant.x))
        return {
            **self.field_results(self._field(state), state.visits, state.k, lost),
            **self.plant_results(state),
        }
