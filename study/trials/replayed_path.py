"""One trial again, with its path. Call it through `isolated`, so that it runs as a worker would."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mppilab.control.program import PROTOCOLS
from mppilab.control.protocols.base import Protocol
from mppilab.study.description import Settings
from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec.validation import plain
from mppilab.study.trials.compute import program_for
from mppilab.study.trials.plugins import builders_of, describe_failure
from mppilab.study.trials.provenance import describe_platform
from mppilab.study.trials.trial_inputs import NEVER, prepared
from mppilab.study.variables import total_steps

SCENE_SIZE = 240

_MOST_STATES = 1000


class Retraced(NamedTuple):
    results: dict[str, np.ndarray]
    steps: np.ndarray
    states: np.ndarray  # (steps, n)
    window: np.ndarray  # [low, high] for each of the first two cell coordinates
    blocked: np.ndarray  # over the window, where the body would collide
    goal: np.ndarray
    platform: dict[str, str]
    names: list[str]  # of the states
    noise: Settings  # as this trial drew it


def world_of(settings: Settings, files: HeldFiles, trial: int) -> Protocol:
    """The trial's own system and plant, outside any compiled program. It runs the user's code."""
    return PROTOCOLS[settings["protocol"]](builders_of(settings, files), prepared(settings, files), jnp.uint32(trial))


def retrace(settings: Settings, files: HeldFiles, trial: int, episode: int, device_bytes: int | None) -> Retraced:
    try:
        return _retrace(settings, files, trial, episode, device_bytes)
    except Exception as error:
        raise MppilabError(f"the trial cannot be computed here: {describe_failure(error, files)}") from None


def _retrace(settings: Settings, files: HeldFiles, trial: int, episode: int, device_bytes: int | None) -> Retraced:
    def halted(steps: int) -> dict[str, np.ndarray]:
        program, operands = program_for([settings], files, device_bytes, steps)
        return {name: values[0, 0] for name, values in program.run(operands, trial, 1).items()}

    # A program that recorded the path would be other machine code, and the closed loop is chaotic. So the
    # stored program itself is run again and again, and stopped a step later each time.
    results = halted(NEVER)
    lengths = np.atleast_1d(results.get("steps", total_steps(settings)))
    steps = np.unique(np.linspace(0, lengths[episode], _MOST_STATES).round().astype(int))
    world = world_of(settings, files, trial)
    start = world.plant.begin(world.seed, world.trial, episode).x
    states = np.array([start, *(halted(int(lengths[:episode].sum() + step))["state"] for step in steps[1:])])

    coordinates, seen = world.cells.coordinates[:2], states[np.isfinite(states).all(axis=1)]
    window = np.array(settings["environment"]["arena"][:2])
    sizes = window[:, 1] - window[:, 0]
    path = seen[:, list(coordinates)]
    window[:, 0] = np.maximum(np.minimum(window[:, 0], path.min(axis=0)), window[:, 0] - sizes) - 0.02 * sizes
    window[:, 1] = np.minimum(np.maximum(window[:, 1], path.max(axis=0)), window[:, 1] + sizes) + 0.02 * sizes

    def over_window(test: jax.stages.Wrapped, anchor: np.ndarray) -> np.ndarray:
        mesh = np.meshgrid(*[np.linspace(low, high, SCENE_SIZE) for low, high in window], indexing="ij")
        probes = np.tile(np.asarray(anchor, np.float32), (mesh[0].size, 1))
        probes[:, list(coordinates)] = np.stack([each.ravel() for each in mesh], axis=1)
        return np.asarray(test(probes)).reshape(mesh[0].shape)

    system, ended = world.plant.system, steps[-1] * world.system.dt
    blocked = over_window(jax.jit(jax.vmap(lambda x: system.has_collided(x, ended))), seen[-1])
    goal = over_window(
        jax.jit(jax.vmap(lambda x: system.has_arrived(x, ended))),
        seen[-1] if system.target is None else np.asarray(system.target_state()),
    )
    goal = goal & ~goal.all()  # such a goal is no place, like the end of a lap
    drawn = {key: plain(value) for key, value in world.system.noise.items() if key not in ("measured", "drift")}
    noise, platform = settings["environment"]["noise"] | drawn, describe_platform(device_bytes)
    return Retraced(results, steps, states, window, blocked, goal, platform, system.state_labels, noise)
