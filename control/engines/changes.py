"""Scales a plant's masses, friction and actuator gains, by factors that are given by name and drawn for each trial."""

import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from mppilab.control.draws import from_normal
from mppilab.control.engines.base import Changes
from mppilab.control.stream import Words, normals

SCALES = ("mass_scale", "friction_scale", "gain_scale")  # keys of a spec's `plant`
EVERY = "*"

_FEWEST_SLOTS = 8  # so that the usual sweeps share a program with the unchanged plant
_LEAST_MASS = 1e-3  # the smallest mass factor, since a normal draw may reach zero
_LEAST_ACCELERATION = 1e-15  # MuJoCo's mjMINVAL
_FIXED_OR_AFFINE, _MUSCLE = (0, 1), 2  # values of mjtGain; mjtBias uses the same for none, affine and muscle


def _code(key: str, name: str) -> int:
    return zlib.crc32(f"{key}.{name}".encode())


def factors_of(plant: Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    """The key, the name, and the number or law of each factor of a `plant` section, in the order of their slots."""
    return [(key, name, law) for key in SCALES for name, law in sorted(plant.get(key, {}).items())]


def as_slots(plant: Mapping[str, Any]) -> dict[str, Any]:
    """Encodes the factors as arrays, so that other names, or other uniform and normal laws, need no new program."""
    given, others = factors_of(plant), {}
    count = max(1 << (len(given) - 1).bit_length(), _FEWEST_SLOTS)
    codes, laws = np.zeros(count, np.uint32), np.tile(np.array([0, 1, 0], np.float32), (count, 1))
    for i, (key, name, law) in enumerate(given):
        kind, pair = next(iter(law.items())) if isinstance(law, Mapping) else ("normal", [law, 0])
        codes[i] = _code(key, name)
        if kind in ("uniform", "normal"):
            laws[i] = [kind == "uniform", *pair]
        else:
            others[i] = law
    return {"codes": codes, "laws": laws} | ({"other_laws": others} if others else {})


def names_for(model: Any, key: str) -> list[tuple[str, ...]]:
    """For each body, geom or actuator, the three names under which a spec can scale it.

    They are its own, its body's and "*". A body's name applies only to geoms, and only if no geom has that name.
    """
    if key != "friction_scale":
        return [(name, "", EVERY) for name in model.names("body" if key == "mass_scale" else "actuator")]
    geoms, bodies = model.names("geom"), model.names("body")
    owners = [bodies[body] for body in model.compiled.geom_bodyid]
    return [(name, "" if owner in geoms else owner, EVERY) for name, owner in zip(geoms, owners, strict=True)]


def drawn_factors(slots: Mapping[str, Any], key: Words) -> Array:
    """This trial's value of the factor in each slot. A factor's draw does not depend on the other factors."""
    is_uniform, first, second = jnp.asarray(slots["laws"]).T
    z = jax.vmap(lambda code: normals(key, code, 1)[0, 0])(slots["codes"])
    factors = jnp.maximum(jnp.where(is_uniform > 0, first + (second - first) * ndtr(z), first + second * z), 0)
    for slot, law in slots.get("other_laws", {}).items():
        factors = factors.at[slot].set(from_normal(law, z[slot]))
    return factors


def drawn_changes(model: Any, slots: Mapping[str, Any], finer: Any, key: Words) -> Changes:
    factors = drawn_factors(slots, key)

    def of_each(scale: str) -> Array:
        codes = np.array([[_code(scale, name) for name in names] for names in names_for(model, scale)], np.uint32)
        reached = jnp.any(codes.reshape(-1, 3, 1) == slots["codes"], axis=1)
        return jnp.prod(jnp.where(reached, factors, 1), axis=1)

    mass, friction, gain = map(of_each, SCALES)
    return Changes(jnp.maximum(mass, _LEAST_MASS), friction, gain, jnp.asarray(finer, jnp.int32))


def _force_terms(kinds: np.ndarray, width: int) -> np.ndarray:
    """Which of each actuator's parameters its force is proportional to."""
    column = np.arange(width)
    return np.where(kinds[:, None] == _MUSCLE, np.isin(column, (2, 3)), column < 3)


def has_plain_gain(compiled: Any) -> np.ndarray:
    kinds = (*_FIXED_OR_AFFINE, _MUSCLE)
    is_plain = np.isin(compiled.actuator_gaintype, kinds) & np.isin(compiled.actuator_biastype, kinds)
    return is_plain & (compiled.actuator_plugin < 0)


def _with_own_strength(compiled: Any, part: str) -> np.ndarray:
    """The actuators' gain or bias parameters, with every muscle's `force` filled in from the unchanged model.

    MuJoCo derives a missing `force` from the masses, so a heavier plant would get stronger muscles.
    """
    parameters = getattr(compiled, f"actuator_{part}prm").copy()
    follows_mass = (getattr(compiled, f"actuator_{part}type") == _MUSCLE) & (parameters[:, 2] < 0)
    accelerations = compiled.actuator_acc0[compiled.actuator_outadr[follows_mass]]
    parameters[follows_mass, 2] = parameters[follows_mass, 3] / np.maximum(accelerations, _LEAST_ACCELERATION)
    return parameters


def changed_fields(model: Any, changes: Changes, numbers: Any) -> dict[str, Any]:
    """The new value of each field of MuJoCo's model that `changes` scales. `numbers` is NumPy or jax.numpy."""
    compiled = model.compiled
    mass, friction, gain = changes.mass, changes.friction, changes.gain[:, None]
    one, other = friction[compiled.pair_geom1], friction[compiled.pair_geom2]
    factors = {
        "body_mass": mass,
        "body_inertia": mass[:, None],
        "geom_friction": friction[:, None],
        "pair_friction": numbers.where(abs(one - 1) > abs(other - 1), one, other)[:, None],
        **{
            f"actuator_{part}prm": numbers.where(
                _force_terms(getattr(compiled, f"actuator_{part}type"), compiled.actuator_gainprm.shape[1]), gain, 1
            )
            for part in ("gain", "bias")
        },
    }
    own = {name: getattr(compiled, name) for name in factors}
    if not model.is_uncorrected:
        own |= {f"actuator_{part}prm": _with_own_strength(compiled, part) for part in ("gain", "bias")}
        # Gravity compensation is a share of the weight. Dividing by the factor keeps its force that of the model.
        own["body_gravcomp"], factors["body_gravcomp"] = compiled.body_gravcomp, 1 / mass
    fields = {name: numbers.asarray(own[name]) * factor for name, factor in factors.items()}
    return fields | {"opt.timestep": compiled.opt.timestep / changes.finer}
