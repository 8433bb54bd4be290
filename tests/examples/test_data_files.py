"""Folders, files that name others, maps and tracks."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import execute_inline, run_inline
from PIL import Image

from mppilab.control import Random, Track, read_maps
from mppilab.study import InputError, check, load_results
from mppilab.study.spec.load import load_study
from mppilab.workers.runner import stored_study

READER = f"{Path(__file__).with_name('robots.py')}:reader"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def loaded(folder, source):
    (folder / "spec.yaml").write_text(f"environment: {{base: '{READER}', source: '{source}'}}")
    study = load_study(folder / "spec.yaml")
    return {name for name in study.files if not name.endswith(".py")}, study.points[0].settings.data["environment"][
        "start"
    ]


def test_a_folder_is_held_without_its_clutter(tmp_path):
    write(tmp_path, {"maps/a.bin": "12", "maps/deep/b.bin": "345", "maps/.DS_Store": "x", "maps/s/_mppilab/lock": "x"})
    assert (
        loaded(tmp_path, "maps") == loaded(tmp_path, ".\\maps\\") == ({"maps/", "maps/a.bin", "maps/deep/b.bin"}, [5])
    )
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="the folder empty/ is empty"):
        loaded(tmp_path, "empty")


def test_a_file_brings_those_that_it_names(tmp_path):
    top = "image: my room.pgm  # not old.pgm\r\nparts: [../shared/arm.xml, absent.png]\r\nmoved: /home/me/sky.png\r\n"
    others = {
        "a/my room.pgm": "1",
        "a/old.pgm": "",
        "a/sky.png": "",
        "shared/arm.xml": '<mesh file="m/x.stl"/>',
        "shared/m/x.stl": "",
    }
    write(tmp_path, {"a/top.yaml": top, **others})
    assert loaded(tmp_path, "a/top.yaml") == ({"a/top.yaml", *others} - {"a/old.pgm"}, [len(top) + 1])


def save_map(path, free, origin=(0, 0, 0), negate=0):
    """Row 0 of `free` is the lowest."""
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.where(free[::-1] ^ bool(negate), 254, 0).astype(np.uint8)).save(path.with_suffix(".pgm"))
    path.write_text(f"image: {path.stem}.pgm\nresolution: 0.1\norigin: {list(origin)}\nnegate: {negate}\n")


def test_a_map_gives_the_distance_to_its_nearest_obstacle(tmp_path):
    free = np.ones((40, 60), bool)
    free[10:15, 20:30] = False  # x from 2 to 3, and y from 1 to 1.5
    save_map(tmp_path / "a.yaml", free)
    save_map(tmp_path / "b.yaml", free[:30], origin=(10, 0, np.pi / 2), negate=1)
    maps, places = read_maps(tmp_path), np.array([[2.55, 2.05], [2.55, 1.25], [0.35, 3.05], [-7, 2.05]])
    turned = np.column_stack([10 - places[:, 1], places[:, 0]])
    clearance = jax.vmap(maps.clearance, (0, None))
    np.testing.assert_allclose(clearance(places, 0), [0.55, -0.25, 0.35, -0.05], atol=0.02)
    np.testing.assert_allclose(clearance(turned, 1)[:2], [0.55, -0.25], atol=0.02)
    assert maps.arena == [[0, 10], [0, 6]]
    (tmp_path / "a.pgm").unlink()
    with pytest.raises(ValueError, match=r"a\.yaml names the image a\.pgm"):
        read_maps(tmp_path / "a.yaml")


def test_each_trial_draws_one_of_a_folder_of_maps_and_the_store_holds_them(tmp_path):
    open_room = np.ones((300, 300), bool)
    walled = open_room.copy()
    walled[:, 30] = False
    for name, free in (("open", open_room), ("walled", walled)):
        save_map(tmp_path / "maps" / f"{name}.yaml", free)
    spec = tmp_path / "spec.yaml"
    environment = "{base: forest, map: maps, start: [2, 9, 0], goal: [5, 9], max_steps: 80}"
    spec.write_text(f"trials: 30\nenvironment: {environment}\ncontroller.lambda0: 0")
    store = run_inline(spec, tmp_path / "store")
    (tmp_path / "maps").rename(tmp_path / "moved")
    execute_inline(stored_study(store, 40, False), store)
    is_open = [Random(0, trial).choice("map", 2) == 0 for trial in range(40)]
    assert 5 < sum(is_open) < 35
    np.testing.assert_array_equal(load_results(store).outcome == 0, is_open)
    (tmp_path / "moved").rename(tmp_path / "maps")
    save_map(tmp_path / "maps" / "third.yaml", walled)
    with pytest.raises(InputError, match="maps/: was edited"):
        run_inline(spec, store)


def ring(header="# x_m, y_m, w_tr_right_m, w_tr_left_m", row="{x}, {y}, 0.5, 1.5"):
    turn = np.linspace(0, 2 * np.pi, 721)  # anticlockwise, with its first point again at the end
    return "\n".join([header, *(row.format(x=round(10 * np.cos(a), 5), y=round(10 * np.sin(a), 5)) for a in turn)])


@pytest.mark.parametrize(
    "text", [ring(), ring("left;s;y;x;right", "1.5;0;{y};{x};0.5"), ring("")], ids=["usual", "reordered", "bare"]
)
def test_a_track_gives_the_distance_to_its_edges_and_along_it(tmp_path, text):
    (tmp_path / "ring.csv").write_text(text)
    track, generator = Track.read(tmp_path / "ring.csv"), np.random.default_rng(0)
    radii, angles = generator.uniform(8, 11, 500), generator.uniform(0, 6 * np.pi, 500)
    places = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    np.testing.assert_allclose(jax.vmap(track.clearance)(places), np.minimum(radii - 8.5, 10.5 - radii), atol=0.02)
    np.testing.assert_allclose(jax.vmap(track.progress)(places, 10 * angles - 1), 10 * angles, atol=0.06)
    assert track.length == pytest.approx(20 * np.pi, rel=1e-4)
    assert track.start == pytest.approx((10, 0, np.pi / 2), abs=0.01)


def test_the_race_car_takes_a_centre_line_and_refuses_half_of_one(tmp_path):
    write(tmp_path, {"ring.csv": ring(), "spec.yaml": "environment: {base: racecar, track: ring.csv}"})
    assert load_study(tmp_path / "spec.yaml").points[0].settings.data["environment"]["start"][:2] == [10, 0]
    write(tmp_path, {"ring.csv": "\n".join(ring().splitlines()[:360])})
    with pytest.raises(InputError, match=r"ends 20 from its start\. Give a whole lap"):
        check(tmp_path / "spec.yaml")
