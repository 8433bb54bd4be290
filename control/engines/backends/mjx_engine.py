"""MJX, MuJoCo written in JAX: the whole trial stays on the device, in float32.

MuJoCo's one private name that mppilab uses, `_impl`, is here.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from mujoco import mjx

from mppilab.control.engines.base import FORCES, LARGEST, Changes, Engine, Inner, Reading
from mppilab.control.engines.changes import changed_fields
from mppilab.control.engines.library import ModelError
from mppilab.control.engines.model import Model
from mppilab.control.tuned.trees import size_in_bytes

_WORKING_COPIES = 3  # how many copies of a simulation's data the solver holds


@functools.lru_cache(maxsize=16)
def converted(model: Model) -> tuple[Any, Any]:
    """MJX's model, and its data with the mocap bodies in place."""
    try:
        if model.compiled.nplugin:
            raise NotImplementedError("plugins not implemented")
        with jax.ensure_compile_time_eval():
            data = mjx.make_data(model.compiled, impl="jax")
            placed = {name: jnp.asarray(getattr(model.initial, name)) for name in ("mocap_pos", "mocap_quat")}
            return jax.tree.map(np.asarray, (mjx.put_model(model.compiled, impl="jax"), data.replace(**placed)))
    except (NotImplementedError, ValueError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise ModelError(
            f"MJX cannot run {model.path.name}: {reason}. Change the model, or use engine: mujoco"
        ) from None


def _in_state(data: Any, x: Array, u: Array) -> Any:
    qpos, qvel, act = jnp.split(x, [len(data.qpos), len(data.qpos) + len(data.qvel)])
    return data.replace(qpos=qpos, qvel=qvel, act=act, ctrl=u)


@jax.jit
def _stepped(model: Any, data: Any, x: Array, warm: Array, u: Array, count: Array) -> tuple[Array, Array]:
    """Takes `count` steps, and returns the state and the solver's warm start.

    The loop carries only those two, or XLA would keep all of MJX's data for every rollout.
    """

    def substep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        after = mjx.step(model, _in_state(data, carry[0], u).replace(qacc_warmstart=carry[1]))
        reached = jnp.concatenate([after.qpos, after.qvel, after.act])
        is_sound = jnp.all(jnp.abs(jnp.concatenate([reached, after.qacc, u])) < LARGEST)  # as the C engine tests
        return jnp.where(is_sound, reached, jnp.nan), after.qacc_warmstart

    return lax.fori_loop(0, count, substep, (x, warm))


@functools.partial(jax.jit, static_argnums=4)
def _read(model: Any, data: Any, x: Array, u: Array, wanted: tuple[Reading, ...]) -> Array:
    """The wanted readings at the state x, end to end. XLA drops whatever they do not need."""
    data = _in_state(data, x, u)
    if any(each.stage == FORCES for each in wanted):
        data = mjx.forward(model, data)
    elif any(each.field in ("sensordata", "actuator_length") for each in wanted):
        data = mjx.sensor_pos(model, mjx.fwd_position(model, data))
        data = mjx.sensor_vel(model, mjx.fwd_velocity(model, data))
    else:
        data = mjx.kinematics(model, data)
    return jnp.concatenate([getattr(data, each.field).ravel()[each.first : each.first + each.size] for each in wanted])


@jax.jit
def _inverse_weights(model: Any, data: Any) -> dict[str, Array]:
    """MuJoCo's inverse weights of each body, joint and tendon in the model's first pose.

    They set how soft contacts are.
    """
    data = mjx.com_pos(model, mjx.kinematics(model, data.replace(qpos=model.qpos0)))
    data = mjx.crb(model, mjx.tendon(model, data))
    inverse = jnp.linalg.inv(mjx.full_m(model, data))

    def along(rows: Array) -> Array:
        return jnp.sum(rows @ inverse * rows, axis=-1)

    jacobians = jax.vmap(lambda point, body: jnp.stack(mjx.jac(model, data, point, body)))(
        data.xipos, jnp.arange(model.nbody)
    )
    # The three turns of a ball, and the three shifts of a free body, share one weight.
    groups = 2 * model.dof_jntid + (np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid]) // 3
    return {
        "body_invweight0": along(jacobians.swapaxes(2, 3)).sum(axis=2),
        "dof_invweight0": (groups[:, None] == groups) @ jnp.diagonal(inverse),
        "tendon_invweight0": along(getattr(data, "_impl", data).ten_J),
    }


def _changed(model: Any, data: Any, loaded: Model, changes: Changes) -> Any:
    """MJX's model with the plant's changes, and with the fields that `mj_setConst` would derive from the new masses."""
    compiled, changed = loaded.compiled, model.tree_replace(changed_fields(loaded, changes, jnp))
    before, after = _inverse_weights(model, data), _inverse_weights(changed, data)
    derived = {
        name: getattr(model, name) * jnp.where(before[name] > 0, after[name] / before[name], 1) for name in after
    }
    below = np.eye(compiled.nbody, dtype=np.float32)
    for body in range(compiled.nbody - 1, 0, -1):
        below[compiled.body_parentid[body]] += below[body]
    return changed.replace(**derived, body_subtreemass=below @ changed.body_mass)


@dataclass(frozen=True, eq=False)
class MjxEngine(Engine):
    name = "mjx"

    def __post_init__(self) -> None:
        converted(self.model)  # refuses at once a model that MJX cannot take

    def _parts(self, places: Array | None) -> tuple[Any, Any]:
        model, data = jax.tree.map(jnp.asarray, converted(self.model))
        model = model if self.changes is None else _changed(model, data, self.model, self.changes)
        return model, data if places is None else data.replace(mocap_pos=places)

    def _blank(self) -> Array:
        """Zeros for what it keeps between steps: the solver's warm start."""
        return jnp.zeros(self.model.compiled.nv)

    def _step(self, x: Array, kept: Array, u: Array, places: Array | None, is_whole: bool) -> tuple[Array, Array]:
        return _stepped(*self._parts(places), x, kept, u, jnp.int32(self.steps_per_control if is_whole else 1))

    def _read(self, x: Array, u: Array, wanted: tuple[Reading, ...], places: Array | None) -> Array:
        return _read(*self._parts(places), x, u, wanted) if wanted else jnp.zeros(0)

    def paths(self, x: Array, controls: Array, wanted: tuple[Reading, ...], t: ArrayLike) -> tuple[Array, Array]:
        dt = self.substeps * self.model.compiled.opt.timestep
        times = t + dt * jnp.arange(controls.shape[1])

        def step(carry: tuple[Array, Inner], given: tuple[Array, Array]) -> tuple[tuple[Array, Inner], tuple]:
            u, before = given
            reached, inner = self.advance(*carry, u, before)
            return (reached, inner), (reached, self.read(reached, u, wanted, before + dt))

        return jax.vmap(lambda sequence: lax.scan(step, (x, self.begin()), (sequence, times))[1])(controls)

    def rollout_bytes(self, horizon: int) -> int:
        return super().rollout_bytes(horizon) + _WORKING_COPIES * size_in_bytes(converted(self.model)[1])
