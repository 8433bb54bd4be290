"""The commands on MuJoCo studies, with real Ray and real stores."""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import time

import imageio_ffmpeg
import mujoco
import numpy as np
import pytest
import xarray as xr
from helpers import (
    COMMAND,
    ROOT,
    assert_same_results,
    execute_inline,
    mppilab,
    one_node_cluster,
    replayed_both_ways,
    run_inline,
    trials_done,
    wait_until,
    warnings_in,
)
from mujoco_models import SLED, plain_loop, saved, write_robot
from PIL import Image

from mppilab.analysis import replay
from mppilab.control import mujoco_system
from mppilab.control.engines.pictures.video import CannotRender, frames, write_video
from mppilab.study import InputError, check, load_results, status
from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.spec.load import load_study
from mppilab.workers.cluster.connection import environment
from mppilab.workers.runner import stored_study

CHANGES = ["controller.rollouts=128", "environment.noise.std=0", "plant.mass_scale.sled={uniform: [0.5, 2]}"]
CHANGES += ["sweep.environment.goal=[1, -1]"]
TRIALS = 12


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A whole store, whose user's folder is gone."""
    top = tmp_path_factory.mktemp("clean")
    run_inline(write_robot(top / "user"), top / "store", trials=TRIALS, overrides=CHANGES)
    shutil.rmtree(top / "user")
    return top / "store"


def stopped(store, stop, *arguments):
    before = trials_done(store)
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True, cwd=store.parent) as run:
        wait_until(lambda: trials_done(store) > before or run.poll() is not None)
        run.send_signal(stop)
        return run.communicate(timeout=60)[1]


def test_bits_do_not_depend_on_workers_or_kills_and_the_store_needs_no_folder(tmp_path, clean):
    store, changes = tmp_path / "store", [part for each in CHANGES for part in ("--set", each)]
    spec = write_robot(tmp_path / "user")
    stopped(store, signal.SIGKILL, "run", spec, *changes, "--trials", TRIALS, "--store", store, "--workers", 1)
    shutil.rmtree(tmp_path / "user")
    assert "To go on" in stopped(store, signal.SIGINT, "resume", store, "--trust-code", "--workers", 1)
    assert 0 < trials_done(store) < 2 * TRIALS
    said = mppilab("resume", store, "--trust-code", "--workers", 2, cwd=tmp_path).stderr
    assert not warnings_in(said)
    assert_same_results(store, clean)
    assert [each["mujoco"] for each in status(store).attrs["platforms"]] == [mujoco.__version__]
    assert list(tmp_path.iterdir()) == [store]


def test_a_submitted_study_takes_its_model_along(tmp_path, clean):
    spec, changes = write_robot(tmp_path / "user"), [part for each in CHANGES for part in ("--set", each)]
    with (
        environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}),
        one_node_cluster(sys.executable, os.environ) as address,
    ):
        mppilab("submit", spec, *changes, "--trials", 2, "--store", tmp_path / "store", "--address", address)
        shutil.rmtree(tmp_path / "user")  # before a worker has loaded it
        wait_until(lambda: trials_done(tmp_path / "store") == 4)
    expected = load_results(clean).isel(trial=slice(2))
    np.testing.assert_array_equal(load_results(tmp_path / "store").mean_cost, expected.mean_cost)


def test_an_edited_mesh_or_another_engine_is_another_study(tmp_path, clean):
    store, spec = shutil.copytree(clean, tmp_path / "store"), write_robot(tmp_path / "user")
    with pytest.raises(InputError, match=r"environment\.engine: stored mujoco, now mjx"):
        run_inline(spec, store, overrides=[*CHANGES, "environment.engine=mjx"])
    mesh = spec.parent / "assets/shapes/wedge.obj"
    mesh.write_text(mesh.read_text().replace("0.2", "0.3"))
    with pytest.raises(InputError, match=r"wedge\.obj"):
        run_inline(spec, store, overrides=CHANGES)


def red_place(picture):
    """Across the picture, from 0 to 1, and how many pixels."""
    red, green, blue = np.moveaxis(np.asarray(picture, int), 2, 0)
    columns = np.nonzero((red > 60) & (red > 2 * green) & (red > 2 * blue))[1]
    return columns.mean() / red.shape[1], len(columns)


@pytest.mark.filterwarnings("ignore:these trials run on other versions", "ignore:.*end of its range")
def test_a_released_store_matches_its_spec_and_grows_with_its_tuned_values(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-2.zip", tmp_path)
    before = load_results(store := tmp_path / "engine")
    assert execute_inline(load_study(tmp_path / "engine.yaml"), store) == 0
    (tmp_path / "motors.xml").unlink()
    assert execute_inline(stored_study(store, 4, True), store) == 2
    xr.testing.assert_identical(load_results(store).isel(trial=slice(3)), before)


def test_a_replay_is_a_plain_loop_of_its_controls_and_becomes_a_gif(tmp_path):
    spec = write_robot(tmp_path / "user")
    store = run_inline(spec, tmp_path / "store", trials=1, overrides=["environment.noise.std=0"])
    model = mujoco.MjModel.from_xml_path(str(spec.with_name("scene.xml")))
    shutil.rmtree(tmp_path / "user")
    trial = replay(store, 0, tmp_path / "trial.gif", trust_code=True)
    assert trial.attrs["matches"]
    controls = trial.control.values[np.isfinite(trial.control.values).all(axis=1)]
    np.testing.assert_array_equal(trial.state[1:], plain_loop(model, trial.state[0], controls, 3).astype(np.float32))
    with Image.open(tmp_path / "trial.gif") as gif:
        assert gif.n_frames == 21  # 1.2 s, at every other step
        assert red_place(gif.convert("RGB"))[1] > 300
    assert replayed_both_ways(store, 0, tmp_path / "trial.png", trust_code=True).attrs["matches"]
    with Image.open(tmp_path / "trial.png") as still:
        assert red_place(still.convert("RGB"))[1] > 300


def test_a_video_shows_each_state_in_real_time(tmp_path):
    model = SLED.replace("<worldbody>", '<worldbody><camera name="side" pos="0 -3 0.5" xyaxes="1 0 0 0 0 1"/>')
    system, places = mujoco_system(saved(tmp_path, model), lambda s, u: 0.0), np.linspace(-1, 1, 11)
    states = np.vstack([np.outer(places, [1, 0, 0, 0]), np.full(4, np.nan)])
    write_video(system, states, 0.1 * np.arange(12), tmp_path / "it's a film.mp4", caption="a long caption " * 9)
    about, *pictures = imageio_ffmpeg.read_frames(str(tmp_path / "it's a film.mp4"))
    assert about["duration"] == pytest.approx(1.1)
    seen = [red_place(np.frombuffer(each, np.uint8).reshape(360, 640, 3))[0] for each in pictures]
    np.testing.assert_allclose(seen, 0.5 + places / (2 * 3 * np.tan(np.pi / 8) * 640 / 360), atol=0.01)


def test_a_machine_that_cannot_draw_is_told_what_to_install(tmp_path, monkeypatch):
    system = mujoco_system(
        saved(tmp_path, SLED.replace("<worldbody>", '<worldbody><camera name="side"/>')), lambda s, u: 0.0
    )
    with pytest.raises(CannotRender, match="Did you mean 'side'"):
        frames(system, np.zeros((1, 4)), camera="sied")
    monkeypatch.setattr("mppilab.control.engines.pictures.video._backends", lambda: ["egl"])
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", str(tmp_path / "none.json"))  # EGL then finds no driver
    with pytest.raises(CannotRender, match="apt-get install libegl1"):
        frames(system, np.zeros((1, 4)))


def test_core_hours_follow_what_the_trials_take(tmp_path):
    spec, changes = write_robot(tmp_path), ["sweep.controller.rollouts=[32, 512]"]
    points = check(spec, trials=900, overrides=changes, core_hours=True)
    assert list(points.core_hours) == pytest.approx(list(900 * 40 * points.step_seconds / 3600))
    study = load_study(spec, overrides=changes)
    compute([study.points[1].settings], study.files, 0, 1)
    began = time.process_time()
    compute([study.points[1].settings], study.files, 0, 2)
    # Two clocks of the same work, so this holds on a machine of any speed.
    assert 1 / 3 < points.core_hours[1] / ((time.process_time() - began) * 450 / 3600) < 3
    assert points.core_hours[0] < points.core_hours[1] / 2
