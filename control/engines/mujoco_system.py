"""An MJCF file and a cost, as a system."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from mppilab.control.engines.engine_choice import engine_class
from mppilab.control.engines.library import QUICK_ENGINE, ModelError, nearest, require
from mppilab.control.engines.mocap import Mocap
from mppilab.control.engines.view import NumberOfView, OfView
from mppilab.control.system import System

_NOISE_SHARE = 0.05  # of a control's range
_OF_A_STATE = ("final_cost", "at_goal", "clearance", "collides", "distance")


def _check_arguments(model: Any, substeps: Any, given: dict[str, Any]) -> None:
    if not isinstance(model, str | os.PathLike) or os.fspath(model).lstrip().startswith("<"):
        raise ModelError("mujoco_system takes the path of an MJCF file. Give `build` a parameter `model: Path`")
    if not isinstance(substeps, int | np.integer) or substeps < 1:
        raise ModelError(
            "`substeps` must be a whole number from 1 up. As a parameter of `build`, give it an int default"
        )
    known = [each.name for each in fields(System)]
    for name in given:
        if name in ("dynamics", "dt"):
            raise ModelError(f"the model gives `{name}`: a control step is `substeps` of its timestep. Remove it")
        if name not in known:
            raise ModelError(
                f"mujoco_system has no keyword {name!r}.{nearest(name, [*known, 'substeps', 'keyframe', 'mocap'])}"
            )


def mujoco_system(
    model: str | os.PathLike[str],
    cost: Callable[..., Any],
    *,
    substeps: int = 1,
    keyframe: str | int | None = None,
    engine: str = "mujoco",
    mocap: Mapping[str, Any] | None = None,
    **given: Any,
) -> System:
    """Makes a system from an MJCF model and a cost. It needs the `mujoco` extra.

    The state is qpos, qvel and act, end to end. Each of your functions gets a view `s` in place of the state. It has
    `s.qpos`, `s.qvel` and `s.act`, the world positions `s.site(name)` and `s.body(name)`, (3,), the axes
    `s.rotation(body)`, (3, 3), and the vector `s.sensor(name)`.

    Args:
        model: The path of the MJCF file.
        cost: `cost(s, u)` returns the scalar cost of a state reached, and of the control (m,) that led there.
        substeps: How many of the model's timesteps make one control step.
        keyframe: The name or number of the keyframe to start from. The default is "home", or else the first, or else
            the model's own pose.
        engine: "mujoco" for the C engine, or "mjx" for the one in JAX. A spec's `environment.engine` replaces it.
        mocap: Maps the names of mocap bodies to a position, (3,) in metres, or to a function of `t` that returns one.
        **given: Any fields of `System` but `dynamics` and `dt`. The start, the limits, the names and the nominal
            control default to the model's own, and the noise to 5% of each control's range.

    Returns:
        The system.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If MuJoCo is not installed, the model cannot be loaded or controlled, or an argument does not fit
            it.
    """
    _check_arguments(model, substeps, given)
    require(QUICK_ENGINE)
    from mppilab.control.engines.model import load_model

    loaded = load_model(Path(model).expanduser().absolute(), keyframe)
    robot = None if "cell_coordinates" in given or loaded.is_uncorrected else loaded.robot()
    placed, controls = None if mocap is None else Mocap(loaded, mocap), loaded.compiled.nu
    dynamics = engine_class(engine)(loaded, int(substeps), mocap=placed, robot=robot)
    if (limits := given.pop("control_limits", None)) is None:
        limits = loaded.control_limits
    if not hasattr(limits, "__len__") or len(limits) != controls:
        raise ModelError(f"`control_limits` needs an entry for each of the model's {controls} controls")
    defaults = {
        "start": loaded.start.tolist(),
        "target": loaded.start_values,
        "control_limits": limits,
        "cell_coordinates": (robot and robot.coordinates) or loaded.first_coordinates,
        "setpoints": loaded.servos.controls,
        "angles": loaded.angles,
        "quaternions": loaded.quaternions,
        "state_names": loaded.state_names,
        "control_names": loaded.control_names,
    }
    functions: dict[str, Any] = {name: NumberOfView(given[name], dynamics) for name in _OF_A_STATE if given.get(name)}
    functions |= {name: OfView(given[name], dynamics, i) for i, name in enumerate(("steer", "draw")) if given.get(name)}
    system = System(
        dynamics=dynamics,
        cost=NumberOfView(cost, dynamics, takes_control=True),
        dt=float(f"{substeps * loaded.compiled.opt.timestep:.12g}"),
        **defaults | given | functions,
    )
    if system.state_size != loaded.state_size:
        raise ModelError(f"`start` needs {loaded.state_size} numbers: the model's qpos, qvel and act, end to end")
    metrics = {
        name: metric._replace(value=NumberOfView(metric.value, dynamics, takes_control=True))
        for name, metric in system.named_metrics.items()
    }
    return replace(system, metrics=metrics, **_within_limits(system, loaded.initial.ctrl, given)).fitting_its_arena()


def _within_limits(system: System, resting: np.ndarray, given: dict[str, Any]) -> dict[str, Any]:
    """The default nominal control and noise, which follow from the control limits.

    The limits are traced if a parameter of `build` gives them.
    """
    nominal: Any
    std: Any
    try:
        limits: Any = np.array([each if np.ndim(each) else (-each, each) for each in system.control_limits], float)
        nominal = np.clip(resting, *limits.T).tolist()
        std = [float(f"{_NOISE_SHARE * np.ptp(each):.6g}") for each in limits]
    except TypeError:
        nominal, std = jnp.clip(resting, *system.limits.T), _NOISE_SHARE * jnp.ptp(system.limits, axis=1)
    defaults = {"nominal_control": nominal} | ({"noise": {"std": std}} if system.disturbance is None else {})
    return {name: value for name, value in defaults.items() if name not in given}
