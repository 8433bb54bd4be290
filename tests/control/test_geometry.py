"""Maps, tracks and substeps against exact geometry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import simulate
from PIL import Image

from mppilab.control import Track, racecar, read_maps
from mppilab.control.files.build_context import building
from mppilab.study import InputError, MppilabWarning
from mppilab.study.description import OUTCOMES
from mppilab.study.spec.load import load_study


def saved_map(path, grey, side=0.15, origin=(0, 0, 0), free=0.196):
    """Row 0 is the lowest."""
    Image.fromarray(grey[::-1].astype(np.uint8)).save(path.with_suffix(".pgm"))
    path.write_text(f"image: {path.stem}.pgm\nresolution: {side}\norigin: {list(origin)}\nfree_thresh: {free}\n")
    return path


@pytest.mark.parametrize("seed", range(6))
def test_a_maps_clearance_is_at_most_the_true_distance_and_within_half_a_cell(tmp_path, seed):
    generator = np.random.default_rng(seed)
    side, (x, y, yaw) = (0.02, 0.15, 2)[seed % 3], generator.uniform(-3, 3, 3).tolist()
    free = np.pad(generator.random((14, 19)) > (0.02, 0.3)[seed % 2], [(0, 3), (25, 0)])
    maps = read_maps(saved_map(tmp_path / "map.yaml", 254 * free, side, (x, y, yaw)))
    across, up = generator.uniform([-2, -2], [46, 19], (6000, 2)).T  # in cells
    rows, columns = np.nonzero(~np.pad(free, 3))
    gaps = (np.maximum(np.abs(own[:, None] - (cells - 2.5)) - 0.5, 0) for own, cells in ((across, columns), (up, rows)))
    true = side * np.hypot(*gaps).min(axis=1)
    places = complex(x, y) + side * np.exp(1j * yaw) * (across + 1j * up)
    found = np.asarray(jax.vmap(maps.clearance)(np.column_stack([places.real, places.imag])))
    assert (found <= true + 1e-5).all()
    assert (found >= true - side / 2)[true > 1e-5].all()
    assert np.mean(found[true == 0] < 0) > 0.999


def test_a_blocked_goal_is_refused_and_grey_cells_that_read_as_free_are_reported(tmp_path):
    grey = np.full((12, 30), 254)
    grey[:4, 10:20], grey[8:, 10:12] = 0, 205

    def load(goal, free=0.196):
        path = saved_map(tmp_path / f"map{free}.yaml", grey, free=free)
        return load_study({"environment": {"base": "forest", "map": str(path), "start": [0.5, 1, 0], "goal": goal}})

    for goal, said in (([13, 1], "off the map, which covers x from 0 to 4.5"), ([2, 0.3], "inside an obstacle")):
        with pytest.raises(InputError, match=said):
            load(goal)
    with pytest.warns(MppilabWarning, match=r"8 grey cells that look unknown, and its free_thresh of 0\.25"):
        load([2, 0.7], 0.25)  # nearer to the block than the robot's radius, and still within reach


def eight(turn):
    return np.column_stack([10 * np.cos(turn), (4 + 2 * np.cos(turn)) * np.sin(2 * turn)])


def peanut(turn):
    """Its two sides overlap in the middle."""
    return np.column_stack([14 * np.cos(turn), np.sin(turn) * (0.7 + 9 * np.cos(turn) ** 2)])


@pytest.mark.parametrize("shape", [eight, peanut])
def test_progress_follows_the_lap_where_a_track_meets_itself(shape):
    points = shape(np.linspace(0, 2 * np.pi, 2000, endpoint=False))
    steps = np.roll(points, -1, axis=0) - points
    lengths = np.linalg.norm(steps, axis=1)
    along, side = np.cumsum(lengths) - lengths, 0.9 * np.sin(np.linspace(0, 40 * np.pi, 2000))
    places = points + side[:, None] * steps[:, ::-1] * [-1, 1] / lengths[:, None]

    def driven(track):
        def step(before, place):
            progress = track.progress(place, before)
            return progress, (progress, track.clearance(place, progress), track.clearance(place))

        return jax.lax.scan(step, jnp.float32(0), np.tile(places[::10], (2, 1)))[1]

    progress, own, any_part = driven(Track.around(points))
    np.testing.assert_allclose(progress, np.append(along[::10], along[::10] + lengths.sum()), atol=0.15)
    np.testing.assert_allclose(own, np.tile(1 - np.abs(side[::10]), 2), atol=0.04)
    assert (any_part > own - 0.04).all()
    assert Track.around(points).progress(points[300], 0.0) == pytest.approx(along[300], abs=0.1)  # a later start
    with building(uncorrected=True):
        assert np.abs(driven(Track.around(points))[0] - progress).max() > 5


def test_the_bundled_circuit_keeps_its_one_grid():
    def programs():
        system = racecar()
        return str(jax.make_jaxpr(lambda x: system.clearance(system.dynamics(x, x[:2])))(jnp.zeros(7)))

    with building(uncorrected=True):
        before = programs()
    assert programs() == before


ORBIT = """
import jax.numpy as jnp
from mppilab.control import System

def build(dt=1.0, post=(0.0, 1.0)):
    turn = jnp.array([[jnp.cos(2.5 * dt), -jnp.sin(2.5 * dt)], [jnp.sin(2.5 * dt), jnp.cos(2.5 * dt)]])
    return System(
        dynamics=lambda x, u: turn @ x + u, cost=lambda x, u: 0.0, dt=dt, start=[1, 0], control_limits=[0, 0],
        clearance=lambda x: jnp.linalg.norm(x - jnp.array(post)) - 0.1, noise={"std": 0}, max_steps=1,
    )
"""


@pytest.mark.parametrize("collisions", ["at_steps", "swept"])
def test_substeps_meet_what_lies_on_the_arc_and_not_on_its_chord(tmp_path, collisions):
    (tmp_path / "orbit.py").write_text(ORBIT)
    spec = {
        "environment": {"base": f"{tmp_path}/orbit.py:build", "collisions": collisions},
        "controller": {"covariance": "fixed", "rollouts": 2, "horizon": 1},
        "plant.substeps": 50,
        "sweep": {"post": {"arc": {"environment.post": [0, 1]}, "chord": {"environment.post": [0.1, 0.3]}}},
    }
    found = simulate(spec, 1)
    assert [OUTCOMES[each] for each in found["outcome"][:, 0]] == ["collision", "timeout"]
    assert found["min_clearance"][1, 0] == pytest.approx(0.9 - np.hypot(0.1, 0.3), abs=1e-3)
