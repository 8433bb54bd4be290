"""The actuators that drive a joint or a tendon to a commanded position."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

_GAIN, _BIAS, _DYNAMICS = mujoco.mjtGain, mujoco.mjtBias, mujoco.mjtDyn
_FILTERS = (_DYNAMICS.mjDYN_FILTER, _DYNAMICS.mjDYN_FILTEREXACT)
_WITH_INPUTS = (_GAIN.mjGAIN_PID, _GAIN.mjGAIN_DCMOTOR)  # the gain types whose first input may be a position


class Servos(NamedTuple):
    """A model's position servos. One exerts no force when its control is `offsets + slopes @ actuator_length`."""

    controls: list[int]
    offsets: np.ndarray  # (all controls,)
    slopes: np.ndarray  # (all controls, lengths)


def _spring(actuator: Any) -> tuple[float, float] | None:
    """The offset and slope of a servo whose force is a gain times its input, less a spring; None for any other."""
    gain, (constant, stiffness) = actuator.gainprm[0], actuator.biasprm[:2]
    is_affine = actuator.gaintype == _GAIN.mjGAIN_FIXED and actuator.biastype == _BIAS.mjBIAS_AFFINE
    return (-constant / gain, -stiffness / gain) if is_affine and gain and stiffness < 0 else None


def find_servos(compiled: Any) -> Servos:
    controls: list[int] = []
    offsets, slopes = np.zeros(compiled.nu), np.zeros((compiled.nu, compiled.actuator_outnum.sum()))
    for i in range(compiled.nactuator):
        actuator, control, length = compiled.actuator(i), compiled.actuator_ctrladr[i], compiled.actuator_outadr[i]
        inputs, gain, dynamics = compiled.actuator_ctrlspec[i], actuator.gaintype.item(), actuator.dyntype.item()
        if (spring := _spring(actuator)) and dynamics in (_DYNAMICS.mjDYN_NONE, *_FILTERS):
            controls.append(control)
            offsets[control], slopes[control, length] = spring
        elif gain in _WITH_INPUTS and inputs & mujoco.mjtCtrlInput.mjINPUT_POS:
            controls.append(control)
            slopes[control, length] = 1
        elif gain == _GAIN.mjGAIN_SO3 and dynamics == _DYNAMICS.mjDYN_NONE:
            controls += range(control, control + compiled.actuator_ctrlnum[i])
            if inputs == mujoco.mjtCtrlChart.mjCHART_EXPMAP:
                slopes[control : control + 3, length : length + 3] = np.eye(3)
            else:  # a quaternion is no linear function of the lengths
                offsets[control] = 1
    return Servos(list(map(int, controls)), offsets, slopes)


def hold_pose(compiled: Any, data: Any, servos: Servos, has_controls: bool) -> None:
    """Sets the servos' `ctrl` and `act` in `data` to hold its pose, where the keyframe gave none.

    MuJoCo would take zeros, and the servos would leave the pose at once.
    """
    mujoco.mj_fwdPosition(compiled, data)
    lengths, has_activations = data.actuator_length, data.act.any()
    if not has_controls:
        data.ctrl[servos.controls] = (servos.offsets + servos.slopes @ lengths)[servos.controls]
    for i in range(compiled.nactuator):
        actuator, activation = compiled.actuator(i), compiled.actuator_actadr[i]
        if has_activations or not (spring := _spring(actuator)):
            continue
        if actuator.dyntype.item() in _FILTERS:
            data.act[activation] = data.ctrl[compiled.actuator_ctrladr[i]]
        elif actuator.dyntype == _DYNAMICS.mjDYN_INTEGRATOR:
            data.act[activation] = spring[0] + spring[1] * lengths[compiled.actuator_outadr[i]]
