"""What a system's first steps show: a start in an obstacle, a vehicle that falls, numbers beyond float32."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mppilab.control.draws import with_draws
from mppilab.control.keys import PER_TRIAL
from mppilab.control.parameters import random_parameters
from mppilab.control.protocols.base import build_system
from mppilab.control.protocols.mistake_watch import LARGE_COORDINATE, too_coarse
from mppilab.control.stream_core import Purpose, seed_words
from mppilab.control.system import System
from mppilab.control.tuned.operands import Operands, join, split
from mppilab.study.keys.problems import Invalid, Problem
from mppilab.study.kinds.closed_loop.spec.tracing import mistake_at
from mppilab.study.machine.stored_programs import compiled_once

_WORLDS = 32  # how many trials' worlds are checked, where each trial has its own
_AHEAD = 50  # steps
_START = ("environment", "start")


class Probe(NamedTuple):
    """What one step from the start shows, in one trial's world."""

    hits: Any  # whether the start collides, at the middle, edges and corners of its spread over the cell coordinates
    start: Any
    reached: Any
    cost: Any
    gain: Any
    nominal: Any
    limits: Any
    drift: Any  # the move in one step under the nominal control
    response: Any  # what the controls at their limits add to that


def _system(build: Callable[..., System], outline: Hashable, operands: Operands, trial: Any) -> System:
    seed: Any = seed_words(0)
    return build_system(build, with_draws(join(outline, operands), seed, trial, Purpose.ENVIRONMENT), seed, trial)


def _within_limits(system: System) -> Array:
    return jnp.clip(system.nominal, *system.limits.T)


def _probe(build: Callable[..., System], outline: Hashable, operands: Operands, trial: Array) -> Probe:
    system = _system(build, outline, operands, trial)
    (start, spread), u, axes = system.start_range, system.limits.mean(axis=1), list(system.cell_coordinates)
    signs = np.zeros((3 ** len(axes), len(start)), np.float32)
    signs[:, axes] = list(itertools.product((0, -1, 1), repeat=len(axes)))
    u = _within_limits(system) if system.engine else u
    reached, resting = system.step(start, u), system.step(start, _within_limits(system))
    return Probe(
        jax.vmap(lambda change: system.has_collided(system.moved(start, change)))(signs * spread),
        start,
        reached,
        system.stage_cost(reached, u, system.dt),
        jnp.zeros(0) if system.disturbs_controls else system.disturbance_gain(start),
        system.nominal,
        system.limits,
        system.difference(resting, start),
        system.step(start, system.limits[:, 1]) - system.step(start, system.limits[:, 0]),
    )


@functools.lru_cache(maxsize=256)
def _prober(build: Callable[..., System], outline: Hashable, sizes: tuple[int, ...], worlds: int, lasting: bool) -> Any:
    def probe(operands: Operands) -> tuple[Array, ...]:
        return tuple(jax.vmap(functools.partial(_probe, build, outline, operands))(jnp.arange(worlds, dtype="uint32")))

    example = Operands(np.zeros(sizes[0], np.float32), np.zeros(sizes[1], np.uint32))
    return compiled_once(
        ("start", outline) if lasting else None, lambda: (jax.jit(probe).lower(example).compile(), None)
    )[0]


@functools.lru_cache(maxsize=64)
def _follower(build: Callable[..., System], outline: Hashable) -> Callable[[Operands, Any], Any]:
    """A function that holds one control in the first trial's world, and gives each step's move and cost."""

    def follow(operands: Operands, u: Array) -> tuple[Array, Array]:
        system = _system(build, outline, operands, 0)

        def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
            reached = system.step(x, u, t)
            return reached, (system.difference(reached, x), system.stage_cost(reached, u, t + system.dt))

        return lax.scan(step, system.start_range[0], system.dt * jnp.arange(_AHEAD, dtype="float32"))[1]

    return jax.jit(follow)


Follow = Callable[[np.ndarray], list[np.ndarray]]


def _holding_control(probe: Probe, follow: Follow) -> np.ndarray | None:
    """A control that holds the start state, if the nominal one lets it fall away. Otherwise None."""
    from scipy import linalg, optimize

    (low, high), free = probe.limits.T, probe.limits[:, 0] < probe.limits[:, 1]
    nominal = np.clip(probe.nominal, low, high)

    def control(shares: np.ndarray) -> np.ndarray:
        return low + (high - low) * np.insert(shares, np.cumsum(free)[~free], 0)

    def move(shares: np.ndarray) -> np.ndarray:
        return follow(control(shares))[0][0]

    middle = np.full(free.sum(), 0.5)
    slopes = np.array([move(middle + each) - move(middle - each) for each in np.eye(len(middle)) / 20])
    if not len(middle) or not np.isfinite(slopes).all() or not slopes.any():
        return None
    # The coordinates that the controls drive most directly: speeds, and not the positions that follow them.
    _, triangle, order = linalg.qr(slopes, pivoting=True)
    driven = order[: np.sum(np.abs(np.diag(triangle)) > 1e-4 * abs(triangle[0, 0]))]
    if not (fall := np.abs(probe.drift[driven]).max()):
        return None
    start = np.clip((nominal - low)[free] / (high - low)[free], 0.1, 0.9)
    try:
        found = optimize.least_squares(lambda each: move(each)[driven] / fall, start, bounds=(0, 1), diff_step=1e-3).x
    except ValueError:  # the dynamics are not finite somewhere within the limits
        return None
    held, (moves, costs), (left, held_costs) = control(found), follow(nominal), follow(control(found))
    holds = np.abs(left[0, driven]).max() < 0.01 * fall and (np.abs(left[0]) < np.abs(probe.drift) + 0.05 * fall).all()
    # Coasting to rest under drag is no fall.
    grows = np.abs(probe.start + moves.sum(axis=0))[driven].max() > np.abs(probe.start[driven]).max()
    falls = grows or costs[-1] > max(costs[0], held_costs[-1])
    held = np.where(np.abs(held) < 1e-4 * (high - low), 0, held)
    matters = np.abs(held - nominal) > 1e-3 * (high - low)
    return np.where(matters, held, nominal) if holds and falls and matters.any() else None


def _shown(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{each + 0.0:.4g}" for each in values) + "]"


def _clamping_cautions(probe: Probe, system: System) -> Iterator[Problem]:
    assert system.engine
    model = system.engine.model.compiled
    beyond = np.abs(probe.limits - np.clip(probe.limits.T, *model.actuator_ctrlrange.T).T) > 1e-6 * np.abs(probe.limits)
    for i in np.flatnonzero(beyond.any(axis=1) & (model.actuator_ctrllimited > 0))[:1]:
        yield Problem(
            ("environment", "control_limits"),
            f"MuJoCo clamps {system.control_labels[i]} to its ctrlrange, {_shown(model.actuator_ctrlrange[i])}, so "
            "the wider limits have no effect. Widen it in the model.",
        )


def _control_cautions(probe: Probe, follow: Follow, system: System) -> Iterator[Problem]:
    key, (low, high) = ("environment", "nominal_control"), probe.limits.T
    if (outside := (probe.nominal != 0) & (probe.nominal != np.clip(probe.nominal, low, high))).any():
        yield Problem(
            key, f"lies outside the limits of {system.control_labels[np.argmax(outside)]}, so it is never applied."
        )
    elif system.engine:  # most robots on legs fall, whatever constant control they get
        yield from _clamping_cautions(probe, system)
    elif (np.abs(probe.drift) > 1e-4 * np.abs(probe.response).max()).any() and (
        held := _holding_control(probe, follow)
    ) is not None:
        yield Problem(
            key,
            f"the start state falls away under the nominal control {_shown(probe.nominal)}, and {_shown(held)} would "
            f"hold it. Plans are drawn to the nominal control, so set nominal_control: {_shown(held)}.",
        )


def _size_cautions(probe: Probe, follow: Follow, system: System) -> Iterator[Problem]:
    if np.abs(probe.start).max() >= LARGE_COORDINATE:
        moves = np.abs([follow(u)[0][: _AHEAD // 2] for u in (probe.nominal, *probe.limits.T)])
        for i in np.flatnonzero(too_coarse(np.abs(probe.start), np.nan_to_num(moves).max(axis=(0, 1))))[:1]:
            yield Problem(
                _START,
                f"{system.state_labels[i]} starts at {probe.start[i]:.7g}, where float32 moves only in steps of "
                f"{np.spacing(np.float32(abs(probe.start[i]))):.2g}. Recentre the coordinates near zero.",
            )


def _check_gain(gain: np.ndarray, system: System, build: Callable[..., System]) -> None:
    if not np.isfinite(gain).all():
        cause = "`disturbance` is not finite"
        if system.disturbance is None:
            cause = (
                "the default G, ∂dynamics/∂u at the middle of the control limits, is NaN or infinite at the start, "
                "as the slope of a norm or a square root is at zero"
            )
        raise mistake_at(build, f"{cause}. Give System a finite `disturbance` matrix")
    if (np.linalg.matrix_rank(gain) < gain.shape[-1]).any():
        cause = "the disturbance's components do not move the state independently at the start"
        raise mistake_at(build, f"{cause}. Give System a `disturbance` matrix with independent columns")


def check_start(
    build: Callable[..., System], system: System, environment: dict[str, Any], lasting: bool, controlled: bool
) -> list[Problem]:
    """Tries the system's first steps. Raises for a mistake, and returns what deserves a warning.

    `lasting` says that none of the user's files is involved, so that the program can be loaded without tracing.
    `controlled` adds the checks of the nominal control.
    """
    outline, operands = split(environment)
    worlds = _WORLDS if PER_TRIAL in environment or random_parameters(build) else 1
    probes = Probe(*map(np.asarray, _prober(build, outline, tuple(map(len, operands)), worlds, lasting)(operands)))
    if system.engine and np.isnan(probes.reached).any():
        message = "MuJoCo flags the first step as unstable. Shorten the model's timestep, or start from another pose."
        raise Invalid(Problem(_START, message))
    for name, values in (("dynamics", probes.reached), ("cost", probes.cost)):
        if wrong := [each for each in values if not np.isfinite(each).all()]:
            raise mistake_at(getattr(system, name), f"`{name}` is not finite at the start: {wrong[0].tolist()}")
    if not system.disturbs_controls:
        _check_gain(probes.gain, system, build)
    if (blocked := probes.hits.any(axis=1)).all():
        where = (
            "is inside an obstacle or a wall"
            if probes.hits[:, 0].all()
            else "can be drawn inside an obstacle or a wall"
        )
        if system.engine:
            raise Invalid(
                Problem(_START, "counts as a collision already, or can. Change it, `collides` or `clearance`.")
            )
        raise Invalid(Problem(_START, f"{where}. Move the start, or the obstacle."))
    message = (
        f"can lie inside an obstacle or a wall in {blocked.sum()} of {worlds} drawn worlds. Keep the draws clear of it."
    )
    first = Probe(*(each[0].astype(float) for each in probes))

    def follow(u: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(each, float) for each in _follower(build, outline)(operands, u.astype(np.float32))]

    return [
        *([Problem(_START, message)] if blocked.any() else []),
        *_size_cautions(first, follow, system),
        *(_control_cautions(first, follow, system) if controlled else []),
    ]
