"""MuJoCo's C engine on NumPy arrays: many simulations in one call, on one thread."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from mppilab.control.engines.base import FORCES, LARGEST, Changes, Reading
from mppilab.control.engines.changes import changed_fields
from mppilab.control.engines.model import STATE_FIELDS, Model

MOST_AT_ONCE = 256  # simulations in one call; the records of so few stay near a core's cache

_MOST_RECORDED = 1 << 23  # numbers in one call, which records every substep
_STATES = ("QPOS", "QVEL", "ACT", "PLUGIN", "PLASTIC")
_STATE = sum(int(getattr(mujoco.mjtState, f"mjSTATE_{name}")) for name in _STATES)

_WITH_MOCAP = int(mujoco.mjtState.mjSTATE_CTRL) + int(mujoco.mjtState.mjSTATE_MOCAP_POS)

Wanted = tuple[Reading, ...]
Places = np.ndarray | None  # the mocap bodies' positions, (simulations, ..., bodies, 3); None for the keyframe's


def _picked(fields: Mapping[str, np.ndarray], wanted: Wanted, leading: tuple[int, ...]) -> np.ndarray:
    flat = {name: each.reshape(*leading, math.prod(each.shape[len(leading) :])) for name, each in fields.items()}
    parts = [flat[each.field][..., each.first : each.first + each.size] for each in wanted]
    return np.concatenate([np.empty((*leading, 0)), *parts], axis=-1)


class Simulations:
    """A batch of `count` simulations of one model. Each call resets them, so no result depends on an earlier call."""

    def __init__(self, model: Model, count: int) -> None:
        self._model, self._batch, self._count = model, Batch(model.compiled, count, nthread=1), count
        batch, self._factors = self._batch, b""
        self._room = functools.lru_cache(maxsize=1)(self._new_room)
        batch.state[0] = np.arange(batch.nstate)
        self._columns = np.concatenate([batch.bind(field)[0] for field in STATE_FIELDS]).astype(int)
        self._kept = np.append(self._columns, batch.bind("qacc_warmstart")[0].astype(int))
        self._initial, self._lost = np.empty(batch.nstate), np.zeros(count, bool)
        mujoco.mj_getState(model.compiled, model.initial, self._initial, mujoco.mjtState.mjSTATE_INTEGRATION)

    def change(self, changes: Changes) -> None:
        if (factors := b"".join(each.tobytes() for each in changes)) != self._factors:
            exact = Changes(*(np.asarray(each, float) for each in changes))
            for name, values in changed_fields(self._model, exact, np).items():
                if np.size(values):
                    self._batch.expand(name)[:] = values
            self._batch.set_const()
            self._factors = factors

    def _begin(self, states: np.ndarray, places: Places) -> None:
        self._batch.state[:], self._batch.warning[:] = self._initial, 0
        self._batch.state[:, self._kept[: states.shape[1]]] = states
        self._lost[:] = False
        if places is not None:
            self._batch.mocap_pos = places

    def _call(self, function: Callable[..., object], *arguments: object, **options: object) -> None:
        with contextlib.suppress(SimulationError):  # such as an arena that overflows; the status says whose
            function(*arguments, **options)
        self._lost |= self._batch.status != 0

    def _judged(self, *results: np.ndarray) -> tuple[np.ndarray, ...]:
        """The results, with NaN for each simulation that MuJoCo warned of, or would warn of at its next step."""
        is_sound = (np.abs(self._batch.state[:, self._columns]) < LARGEST).all(axis=1)
        lost = self._lost | self._batch.warning[:, :, 1].any(axis=1) | ~is_sound
        for each in results if lost.any() else ():
            each[lost] = np.nan
        return results

    def _present(self, wanted: Wanted) -> np.ndarray:
        fields = {each.field: self._batch.bind(each.field) for each in wanted}
        if wanted:
            self._call(self._batch.forward, stage=max(each.stage for each in wanted))
        return _picked(fields, wanted, (self._count,))

    def step(self, kept: np.ndarray, u: np.ndarray, substeps: int, places: Places) -> np.ndarray:
        """Takes `substeps` steps under u, and returns the new `kept`.

        That is the state, then the solver's warm start, in float64.
        """
        self._begin(kept, places)
        self._batch.ctrl = u
        self._call(self._batch.step, nstep=substeps)
        return self._judged(self._batch.state[:, self._kept])[0]

    def read(self, x: np.ndarray, u: np.ndarray, wanted: Wanted, places: Places) -> np.ndarray:
        self._begin(np.where(np.abs(x) < LARGEST, x, self._model.start), places)  # collision tests take no NaN
        self._batch.ctrl = u
        values = self._judged(self._present(wanted))[0]
        return np.where((np.abs(x) < LARGEST).all(axis=1, keepdims=True), values, np.nan)

    def paths(
        self, x: np.ndarray, controls: np.ndarray, substeps: int, wanted: Wanted, places: Places
    ) -> tuple[np.ndarray, ...]:
        """Rolls the controls out from x, and returns the states and the readings after each control step.

        `places` has one moment, or else one before each of the engine's steps and one after the last.
        """
        self._begin(x, None if places is None else places[:, 0])
        moving = places if places is not None and places.shape[1] > 1 else None
        # Runge-Kutta leaves positions from inside its step, and the next step's forces are under the next control.
        in_stages = self._model.compiled.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4
        needs_pause = any(in_stages or each.stage == FORCES for each in wanted)
        recorded = len(self._columns) + sum(
            getattr(self._model.initial, name).size for name in {each.field for each in wanted}
        )
        needs_pause |= self._count * controls.shape[1] * substeps * recorded > _MOST_RECORDED
        return self._judged(*(self._with_pauses if needs_pause else self._at_once)(controls, substeps, wanted, moving))

    def _at_once(
        self, controls: np.ndarray, substeps: int, wanted: Wanted, moving: Places
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rolls out in one call of MuJoCo.

        The sites and sensors that a step records describe the state before it, so each state's readings come from the
        next step.
        """
        steps = controls.shape[1] * substeps
        held, records = self._room(steps, wanted)
        held.reshape(*controls.shape[:2], substeps, -1)[:] = controls[:, :, None]
        if moving is None:
            self._call(self._batch.rollout, steps, held, record=list(records), out=records)
        else:
            inputs = np.concatenate([held, moving[:, :-1].reshape(self._count, steps, -1)], axis=2)
            self._call(self._batch.rollout, steps, inputs, control_spec=_WITH_MOCAP, record=list(records), out=records)
            self._batch.mocap_pos = moving[:, -1]
        earlier = _picked(
            {each.field: records[each.field][:, substeps::substeps] for each in wanted},
            wanted,
            (self._count, controls.shape[1] - 1),
        )
        values = np.concatenate([earlier, self._present(wanted)[:, None]], axis=1)
        return records[_STATE][:, substeps - 1 :: substeps], values

    def _new_room(self, steps: int, wanted: Wanted) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Allocates buffers for the controls and the records.

        They are reused, since fresh memory for each call would cost a page fault every few steps.
        """
        shapes: dict[Any, tuple[int, ...]] = {
            each.field: getattr(self._model.initial, each.field).shape for each in wanted
        }
        shapes[_STATE] = self._columns.shape
        records = {name: np.zeros((self._count, steps, *shape)) for name, shape in shapes.items()}
        return np.zeros((self._count, steps, self._model.compiled.nu)), records

    def _with_pauses(
        self, controls: np.ndarray, substeps: int, wanted: Wanted, moving: Places
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rolls out one control step at a time, and stops after each to take the readings."""
        fields, states, values = {each.field: self._batch.bind(each.field) for each in wanted}, [], []
        for i, u in enumerate(controls.swapaxes(0, 1)):
            self._batch.ctrl = u
            if moving is None:
                self._call(self._batch.step, nstep=substeps, stage=max((each.stage for each in wanted), default=0))
            else:
                for step in range(i * substeps, (i + 1) * substeps):
                    self._call(self._batch.step)
                    self._batch.mocap_pos = moving[:, step + 1]
                self._present(wanted)
            states.append(self._batch.state[:, self._columns])
            values.append(_picked(fields, wanted, (self._count,)))
        return np.stack(states, axis=1), np.stack(values, axis=1)


@functools.lru_cache(maxsize=32)
def _simulations(model: Model, count: int, changed: bool) -> Simulations:
    return Simulations(model, count)


def simulations(model: Model, count: int, changes: Changes | None) -> Simulations:
    """A cached batch of `count` simulations of the model, with the plant's changes applied."""
    if changes is None or all((each == 1).all() for each in changes):
        return _simulations(model, count, False)
    (changed := _simulations(model, count, True)).change(changes)
    return changed
