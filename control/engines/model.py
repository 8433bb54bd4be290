"""A compiled MJCF model, and what it says of states, controls and names."""

import contextlib
import functools
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from mppilab.control.engines import mjcf
from mppilab.control.engines.anatomy.robot import Robot, find_robot
from mppilab.control.engines.anatomy.servos import find_servos, hold_pose
from mppilab.control.engines.base import Reading
from mppilab.control.engines.library import ModelError, nearest, quietly
from mppilab.control.files.build_context import is_uncorrected

STATE_FIELDS = ("qpos", "qvel", "act", "plugin_state", "plastic")  # in the order of MuJoCo's own state vectors

_FREE, _BALL, _SLIDE, _HINGE = range(4)  # mjtJoint
_PLACE, _ATTITUDE = [f" {axis} [m]" for axis in "xyz"], [f" q{part}" for part in "wxyz"]
_SPEED, _SPIN = [f" v{axis} [m/s]" for axis in "xyz"], [f" spin {axis} [rad/s]" for axis in "xyz"]
_POSITIONS = {_FREE: _PLACE + _ATTITUDE, _BALL: _ATTITUDE, _SLIDE: [" [m]"], _HINGE: [" [rad]"]}
_VELOCITIES = {_FREE: _SPEED + _SPIN, _BALL: _SPIN, _SLIDE: [" speed [m/s]"], _HINGE: [" speed [rad/s]"]}
_MOST_LISTED = 30


class Model:
    """A loaded model: MuJoCo's `compiled` one, its `initial` data at the keyframe, and its `start` state."""

    def __init__(self, path: Path, compiled: Any, keyframe: str | int | None, is_uncorrected: bool) -> None:
        self.path, self.compiled, self.is_uncorrected = path, compiled, is_uncorrected
        self.initial = mujoco.MjData(compiled)  # it also places the mocap bodies
        if keyframe is None and compiled.nkey:
            keyframe = "home" if "home" in self.names("key") else 0
        if keyframe is not None:
            mujoco.mj_resetDataKeyframe(compiled, self.initial, self._keyframe(keyframe))
        self.servos = find_servos(compiled)
        if is_uncorrected:
            self.servos = self.servos._replace(controls=[])
        else:
            with quietly():
                hold_pose(compiled, self.initial, self.servos, keyframe is not None and self.initial.ctrl.any())
        self.start = np.concatenate([getattr(self.initial, field) for field in STATE_FIELDS])
        self.start_values = self.start.tolist()
        self.state_size = len(self.start)
        self._robots: dict[int | None, Robot | None] = {}

    def _keyframe(self, keyframe: str | int) -> int:
        if isinstance(keyframe, str):
            return self.find("key", keyframe)
        if not isinstance(keyframe, int | np.integer) or not 0 <= keyframe < self.compiled.nkey:
            raise ModelError(f"`keyframe` must be a name, or a number below {self.compiled.nkey}, the model's count")
        return keyframe

    def names(self, kind: str) -> list[str]:
        """The name of every object of a kind, such as "body". An unnamed one has the empty name."""
        count = getattr(self.compiled, {"joint": "njnt", "camera": "ncam"}.get(kind, f"n{kind}"))
        code = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
        return [mujoco.mj_id2name(self.compiled, code, i) or "" for i in range(count)]

    def find(self, kind: str, name: str) -> int:
        try:
            return getattr(self.compiled, kind)(name).id
        except (KeyError, IndexError) as error:
            names, noun = self.names(kind), kind.replace("key", "keyframe")
            reason = error.args[0] if len(names) <= _MOST_LISTED else error.args[0].partition(". Valid")[0]
            raise ModelError(
                f"{self.path.name} has no such {noun}. MuJoCo says: {reason}.{nearest(str(name), names)}"
            ) from None

    def reading(self, kind: str, name: str) -> Reading:
        if kind != "sensor":
            owner, field, size = {
                "site": ("site", "site_xpos", 3),
                "body": ("body", "xpos", 3),
                "rotation": ("body", "xmat", 9),
            }[kind]
            return Reading(field, size * self.find(owner, name), size)
        sensor = self.compiled.sensor(self.find(kind, name))
        if sensor.type == mujoco.mjtSensor.mjSENS_CLOCK:
            raise ModelError(f"the clock {name!r} does not run in a rollout. Give the function a parameter `t`")
        if sensor.type == mujoco.mjtSensor.mjSENS_USER and not self.is_uncorrected and not mujoco.get_mjcb_sensor():
            raise ModelError(
                f"{name!r} is a <user> sensor, which only another program's code fills, so it would read zero. "
                "Compute its value in your function, from s.site, s.body or another sensor"
            )
        if self.compiled.opt.disableflags & mujoco.mjtDisableBit.mjDSBL_SENSOR:
            raise ModelError(f'{self.path.name} turns its sensors off. Remove <flag sensor="disable"/>')
        return Reading("sensordata", int(sensor.adr[0]), int(sensor.dim[0]), int(sensor.needstage[0]))

    def _positions_of(self, kind: int) -> list[int]:
        return self.compiled.jnt_qposadr[self.compiled.jnt_type == kind].tolist()

    @property
    def quaternions(self) -> list[int]:
        return sorted([first + 3 for first in self._positions_of(_FREE)] + self._positions_of(_BALL))

    @property
    def angles(self) -> list[int]:
        """The positions in qpos of the hinges that can turn all the way round."""
        joints = self.compiled
        return joints.jnt_qposadr[(joints.jnt_type == _HINGE) & (joints.jnt_limited == 0)].tolist()

    def robot(self, coordinate: int | None = None) -> Robot | None:
        """The robot that the actuators drive, or the one that owns this `coordinate` of qpos. None if nothing moves."""
        if coordinate not in self._robots:
            with quietly():
                self._robots[coordinate] = find_robot(self.compiled, coordinate) if self.compiled.nv else None
        return self._robots[coordinate]

    @property
    def first_coordinates(self) -> list[int]:
        """The indices in qpos of the first free body's x and y, or else of the first slide or hinge."""
        if free := self._positions_of(_FREE):
            return [free[0], free[0] + 1]
        return [min(self._positions_of(_SLIDE) + self._positions_of(_HINGE), default=self.compiled.nq)]

    def _joint_names(self) -> list[str]:
        bodies = self.names("body")
        owners, counts = self.compiled.jnt_bodyid, self.compiled.body_jntnum
        return [
            name or (bodies[body] if counts[body] == 1 else "") or f"joint {i}"
            for i, (name, body) in enumerate(zip(self.names("joint"), owners, strict=True))
        ]

    def _actuator_names(self) -> list[str]:
        joints, actuators = self._joint_names(), self.compiled
        on_joint = actuators.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT
        return [
            name or (joints[actuators.actuator_trnid[i, 0]] if on_joint[i] else f"actuator {i}")
            for i, name in enumerate(self.names("actuator"))
        ]

    def _numbered(self, counts: np.ndarray, suffix: str) -> list[str]:
        named = zip(self._actuator_names(), counts, strict=True)
        return [
            f"{name}{suffix} {i}" if count > 1 else f"{name}{suffix}" for name, count in named for i in range(count)
        ]

    @property
    def state_names(self) -> list[str]:
        joints = list(zip(self._joint_names(), self.compiled.jnt_type, strict=True))
        names = [name + part for parts in (_POSITIONS, _VELOCITIES) for name, kind in joints for part in parts[kind]]
        names += self._numbered(self.compiled.actuator_actnum, " activation")
        return names + [f"internal {i}" for i in range(self.state_size - len(names))]

    @property
    def control_names(self) -> list[str]:
        return self._numbered(self.compiled.actuator_ctrlnum, "")

    @property
    def control_limits(self) -> list[list[float]]:
        owners = np.repeat(np.arange(self.compiled.nactuator), self.compiled.actuator_ctrlnum)
        limits = [
            given.tolist() if given[0] < given[1] else self._implied_range(actuator)
            for actuator, given in zip(owners, self.compiled.actuator_ctrlrange, strict=True)
        ]
        if loose := [name for name, each in zip(self.control_names, limits, strict=True) if not each]:
            raise ModelError(
                f"{self.path.name} gives no range for the control of {', '.join(map(repr, loose))}. Give the actuator "
                "a ctrlrange, or mujoco_system `control_limits`"
            )
        return limits

    def _implied_range(self, i: int) -> list[float]:
        """The [low, high] of an actuator that has no `ctrlrange`, or [] if the model implies none.

        A position servo takes its joint's range, and a motor the range of its force.
        """
        model, actuator = self.compiled, self.compiled.actuator(i)
        gain, bias, joint = actuator.gainprm[0], actuator.biasprm, actuator.trnid[0]
        if (
            not gain
            or actuator.gaintype != mujoco.mjtGain.mjGAIN_FIXED
            or actuator.dyntype == mujoco.mjtDyn.mjDYN_INTEGRATOR
        ):
            return []
        if not bias.any() and model.actuator_forcelimited[i]:
            return sorted((model.actuator_forcerange[i] / gain).tolist())
        on_joint = actuator.trntype == mujoco.mjtTrn.mjTRN_JOINT and model.jnt_type[joint] in (_SLIDE, _HINGE)
        gear = model.actuator_gear[model.actuator_outadr[i], 0]
        if on_joint and bias[1] == -gain and model.jnt_limited[joint]:
            return sorted((model.jnt_range[joint] * gear).tolist())
        if on_joint and not bias.any() and model.jnt_actfrclimited[joint] and gear:
            return sorted((model.jnt_actfrcrange[joint] / (gain * gear)).tolist())
        return []


def _read(name: str) -> bytes | None:
    """The content of an XML file, b"" for any other file (a mesh may be large), or None if there is no such file."""
    with contextlib.suppress(OSError, ValueError):
        if (path := Path(name)).is_file():
            return path.read_bytes() if path.suffix.lower() in mjcf.SUFFIXES else b""
    return None


def _reason(path: Path, parts: list[str], error: Exception) -> str:
    """MuJoCo's error on one line, with the nearest match for a name that it did not know."""
    reason = re.sub(r"^(XML )?Error: ", "", ", ".join(str(error).strip().splitlines())).replace(":,", ":")
    reason, hint = reason.replace(f"{path.parent}/", ""), ""
    if (quoted := re.search(r"'([^']+)'", reason)) and "opening file" not in reason:
        if "Schema violation: unrecognized" in reason:
            hint = nearest(quoted[1], re.findall(r"\w+", mujoco.mj_printSchema(False, False)))
        elif "invalid keyword" in reason:
            members = (each for name in dir(mujoco) if name.startswith("mjt") for each in dir(getattr(mujoco, name)))
            hint = nearest(quoted[1], (each.partition("_")[2].lower() for each in members if each.startswith("mj")))
        elif re.search("unknown|not found|unrecognized|invalid|does not exist", reason):
            tags = [each for name in (str(path), *parts) for each in mjcf.elements(_read(name) or b"")]
            names = [
                each.get("class" if tag == "default" else "name", Path(each.get("file", "")).stem) for tag, each in tags
            ]
            hint = nearest(quoted[1], names)
    return f"MuJoCo cannot load {path.name}: {reason.rstrip('.')}.{hint}"


def _check_actuators(path: Path, compiled: Any) -> None:
    for part, kind in (
        ("gain", mujoco.mjtGain.mjGAIN_USER),
        ("bias", mujoco.mjtBias.mjBIAS_USER),
        ("dyn", mujoco.mjtDyn.mjDYN_USER),
    ):
        if (getattr(compiled, f"actuator_{part}type") == int(kind)).any() and not getattr(
            mujoco, f"get_mjcb_act_{part}"
        )():
            raise ModelError(
                f'{path.name} has an actuator with {part}type="user", which only another program\'s code computes. '
                "Give it one of MuJoCo's own types"
            )


@functools.lru_cache(maxsize=16)
def _loaded(
    path: Path, keyframe: str | int | None, parts: tuple[str, ...], uncorrected: bool, _edits: Hashable
) -> Model:
    try:
        with quietly():
            load = mujoco.MjModel.from_binary_path if path.suffix == ".mjb" else mujoco.MjModel.from_xml_path
            compiled = load(str(path))
    except (ValueError, mujoco.FatalError) as error:
        raise ModelError(_reason(path, list(parts), error)) from None
    if not compiled.nu:
        raise ModelError(f"{path.name} has no actuator, so there is nothing to control. Add one under <actuator>")
    if compiled.nhistory:
        raise ModelError(
            f"{path.name} keeps a history of controls or sensors, which a planner's state does not hold. Remove "
            "`delay`, `interval` and `nsample` from it, and use the spec's plant.delay"
        )
    for flag in ("sleep", "ipc"):
        if compiled.opt.enableflags & getattr(mujoco.mjtEnableBit, f"mjENBL_{flag.upper()}"):
            raise ModelError(
                f'{path.name} has <flag {flag}="enable"/>, whose state a rollout cannot start from. Remove it'
            )
    if not uncorrected:
        _check_actuators(path, compiled)
    return Model(path, compiled, keyframe, uncorrected)


def load_model(path: Path, keyframe: str | int | None) -> Model:
    """Loads a model, cached until one of its files changes. A system is built dozens of times for one program."""
    if path.is_dir():
        raise ModelError(f"{path.name} is a folder. Name the model's own XML file")
    if not path.is_file():
        raise FileNotFoundError(f"there is no model {path.name}")
    parts = tuple(mjcf.parts_of(str(path), _read)[0])
    edits = tuple((each.st_mtime_ns, each.st_size) for each in (Path(name).stat() for name in (str(path), *parts)))
    return _loaded(path, keyframe, parts, is_uncorrected(), edits)
