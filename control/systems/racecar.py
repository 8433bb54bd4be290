"""A 1:10 race car with Pacejka's tyre forces, for one lap of a closed track."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from mppilab.control import Metric, NonNegative, Positive, System, Track, step_penalty

_FRONT, _REAR, _INERTIA = 0.16, 0.17, 0.03  # metres to the axles, and yaw inertia over mass
_STIFFNESS, _SHAPE = 5.0, 1.5  # Pacejka's B and C
_SLOWEST = 1.5  # slip angles are taken at no lower speed, where an Euler step of them would be unstable

_TURN = np.linspace(0, 2 * np.pi, 400, endpoint=False)
_RADIUS = 1 + 0.25 * np.cos(3 * _TURN) + 0.1 * np.sin(2 * _TURN)
_CIRCUIT = np.roll(np.stack([8 * _RADIUS * np.cos(_TURN), 5 * _RADIUS * np.sin(_TURN)], axis=1), -40, axis=0).round(4)


def racecar(
    track: Path | None = None,
    grip: Positive = 0.9,
    drag: NonNegative = 0.2,
    body_radius: NonNegative = 0.15,
    margin: NonNegative = 0.15,
    dt: Positive = 0.04,
) -> System:
    """A race car that can slide, for one timed lap of a closed track, which may come from a centre-line CSV.

    The state is x, y, the heading, the forward and sideways speeds, the spin, and the progress along the lap. The
    controls are the acceleration and the steering angle. It records the metric `lap_time`.

    Args:
        track: A CSV file of the centre line, in metres, as `Track.read` takes it. The default is a built-in circuit.
        grip: The tyres' coefficient of friction.
        drag: The deceleration for each unit of forward speed, in 1/s.
        body_radius: The radius of the robot's round body, in metres.
        margin: The clearance below which the planner's cost counts a collision, in metres.
        dt: The seconds in one control step.

    Returns:
        The system.

    Raises:
        ValueError: If `track` cannot be read as a centre line.
    """
    circuit = Track.around(_CIRCUIT) if track is None else Track.read(track)
    most = grip * 9.81 / 2  # acceleration from one axle

    def dynamics(x: Array, u: Array) -> Array:
        heading, ahead, sideways, spin, progress = x[2:]
        rolling = 1 / jnp.maximum(ahead, _SLOWEST)
        slips = (ahead * u[1] - sideways - _FRONT * spin) * rolling, (_REAR * spin - sideways) * rolling
        front, rear = (most * jnp.sin(_SHAPE * jnp.arctan(_STIFFNESS * slip)) for slip in slips)
        cosine, sine = jnp.cos(heading), jnp.sin(heading)
        position = x[:2] + dt * jnp.array([ahead * cosine - sideways * sine, ahead * sine + sideways * cosine])
        rates = [
            spin,
            u[0] - drag * ahead - front * jnp.sin(u[1]) + sideways * spin,
            rear + front * jnp.cos(u[1]) - ahead * spin,
            (_FRONT * front * jnp.cos(u[1]) - _REAR * rear) * (1 / _INERTIA),
        ]
        return jnp.concatenate([position, x[2:6] + dt * jnp.array(rates), circuit.progress(position, progress)[None]])

    def clearance(x: Array) -> Array:
        return circuit.clearance(x, x[6]) - body_radius

    def lap_time(x: Array, u: Array, t: Array) -> Array:
        return jnp.where((x[6] >= circuit.length) & (clearance(x) >= 0), t - (x[6] - circuit.length) / x[3], jnp.nan)

    steering = dt * most * _STIFFNESS * _SHAPE  # a disturbance acts as the controls do on a straight
    return System(
        dynamics=dynamics,
        cost=lambda x, u: -5 * x[6] + 5 * x[4] ** 2 + step_penalty(clearance(x), 300, margin, slope=300),
        dt=dt,
        disturbance=[[0, 0]] * 3 + [[dt, 0], [0, steering], [0, steering * _FRONT / _INERTIA], [0, 0]],
        cell_coordinates=(0, 1),
        angles=(2,),
        at_goal=lambda x: x[6] >= circuit.length,
        clearance=clearance,
        collisions="swept",
        distance=lambda x: jnp.maximum(circuit.length - x[6], 0),
        metrics={"lap_time": Metric(lap_time, "last", "s")},
        start=(*circuit.start, 0, 0, 0, 0),
        control_limits=((-6, 4), 0.4),
        arena=circuit.arena,
        noise={"std": [1.0, 0.06]},
        max_steps=round(20 * circuit.length),
        state_names=("x [m]", "y [m]", "heading [rad]", "speed [m/s]", "slide [m/s]", "spin [rad/s]", "progress [m]"),
        control_names=("acceleration [m/s²]", "steering [rad]"),
    )
