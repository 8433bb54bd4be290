"""What is drawn is what the trial met."""

import imageio_ffmpeg
import numpy as np
import pytest
import reference
from helpers import run_inline
from matplotlib.text import Text
from PIL import Image, ImageSequence

from mppilab.analysis import paths, replay
from mppilab.analysis.scenes import animation, trial_paths, trials
from mppilab.control import Random
from mppilab.study import InputError, MppilabWarning, load_results
from mppilab.study.kinds.closed_loop.programs import builders

RADIUS = 0.8


def corners(axes, name="obstacle"):
    return np.concatenate([patch.get_path().vertices for patch in axes.patches if patch.get_label() == name])


def distances(points, centre):
    return np.linalg.norm(points - centre, axis=-1)


def words(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def test_paths_are_the_stored_trials_coloured_by_outcome(demo_store, drawn):
    many, figure = drawn(paths, demo_store, where={"environment": "uav"}, trials=150)
    stored = load_results(demo_store).sel(environment="uav", trial=slice(149))
    assert many.matches.all() and many.sizes["trial"] == 150
    moves = np.linalg.norm(many.state[..., :2].diff("step"), axis=-1)
    np.testing.assert_allclose(np.nansum(moves, axis=-1), stored.path_length, rtol=1e-4)
    for axes, outcomes in zip(figure.axes, stored.outcome.values, strict=False):
        (bundle,), (crashes,) = axes.collections, [line for line in axes.lines if line.get_marker() == "x"]
        assert len({(code, *colour) for code, colour in zip(outcomes, bundle.get_colors(), strict=True)}) == len(
            set(outcomes)
        )
        assert len(np.unique(bundle.get_colors(), axis=0)) == len(set(outcomes)) > 1
        assert reference.Uav.collides(crashes.get_xydata()).sum() == (outcomes == 1).sum() == len(crashes.get_xydata())
        assert f"{(outcomes == 1).sum()} crashed" in axes.get_title()
        noise = axes.images[0].get_array()
        np.testing.assert_allclose(noise[[0, 0, -1, -1], [0, -1, 0, -1]], [0.1, 0.5, 0.3, 0.8], rtol=1e-5)
    crashed = paths(demo_store, where={"environment": "uav", "covariance": "oracle"}, outcome="collision", trials=4)
    assert list(crashed.trial) == list(np.flatnonzero(stored.outcome[2] == 1)[:4])


def test_slow_trials_are_cut_short_and_say_so(demo_store, monkeypatch, in_this_process, nothing_kept):
    monkeypatch.setattr(trial_paths, "_USUAL_SECONDS", 0)
    with pytest.warns(MppilabWarning, match="only 1 of each point"):
        assert paths(demo_store, where={"environment": "uav"}).matches.shape == (3, 1)


def test_a_disc_is_round_and_smooth_and_uniform_noise_is_not_drawn(store_of, drawn):
    path, figure = drawn(replay, store_of("pond"), "collision")
    scene = figure.axes[0]
    np.testing.assert_allclose(distances(corners(scene), [0.5, 0.3]), RADIUS, atol=1e-3)
    np.testing.assert_allclose(distances(corners(scene, "goal"), [4, 0]), 0.4, atol=1e-3)
    width, height = np.ptp(scene.transData.transform(corners(scene)), axis=0)
    assert width == pytest.approx(height, rel=0.01) and len(corners(scene)) > 100
    assert path.matches and not scene.images
    (control,) = (axes for axes in figure.axes if axes.get_title("left") == "u[0]")
    assert [line.get_ydata()[0] for line in control.lines[1:]] == [-1, 2]


def test_a_wall_thinner_than_the_grid_is_drawn(store_of, drawn):
    wall = corners(drawn(paths, store_of("fence"), trials=3)[1].axes[0])
    np.testing.assert_allclose(wall[:, 0], 1.003, atol=0.03)
    assert np.ptp(wall[:, 1]) > 6


def test_a_moving_obstacle_is_drawn_where_it_was(store_of, drawn):
    point = {"fear": 300, "std": 0.5}
    path, figure = drawn(replay, store_of("ferry"), "goal", where=point)
    times = [float(axes.get_title().split()[2]) for axes in figure.axes[:4]]
    assert times[-1] == pytest.approx(float(path.time[-1]))
    assert min(abs(t - path.time[path.clearance.argmin("step")]) for t in times) < 1e-6
    for axes, t in zip(figure.axes, times, strict=False):
        ferry = corners(axes)[(corners(axes)[:, 0] < 0) & (corners(axes)[:, 1] < 3)]
        np.testing.assert_allclose(distances(ferry, [-2, 2.4 * np.cos(0.4 * t)]), RADIUS, atol=1e-3)
    scene = drawn(paths, store_of("ferry"), where=point, trials=30)[1].axes[0]
    np.testing.assert_allclose(distances(corners(scene), [1.5, 0.5]), RADIUS, atol=1e-2)
    swept = corners(scene, "obstacle at some time")
    assert np.ptp(swept[swept[:, 0] < 0], axis=0)[1] > 3


def test_a_reference_is_drawn_and_a_tracking_run_is_no_timeout(store_of, drawn):
    path, figure = drawn(replay, store_of("orbit"), 0, where={"lane": 0})
    circle = 2 * np.column_stack([np.cos(0.5 * path.time), np.sin(0.5 * path.time)])
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), circle, atol=5e-3)
    assert "runs its full 120 steps" in figure.get_suptitle() and path.outcome == "timeout"
    assert not [text for text in (*words(figure), path.summary) if "timeout" in text or "times out" in text]
    assert "reference" in words(figure)
    assert not {"reference", "target"} & words(drawn(replay, store_of("orbit"), 0, where={"lane": 1})[1])


def test_each_trials_own_world_gets_its_own_panel(store_of, drawn):
    many, figure = drawn(paths, store_of("lottery"), where={"place": 1}, trials=5)
    assert many.matches.all() and len(figure.axes) == 5
    for trial, axes in enumerate(figure.axes):
        post = np.asarray(Random(0, trial).uniform("post", -2, 2, shape=2))
        np.testing.assert_allclose(distances(corners(axes), post), RADIUS, atol=1e-3)
    (shared,) = drawn(paths, store_of("lottery"), where={"place": 0}, trials=30)[1].axes
    assert len(shared.collections[0].get_segments()) == 30


def test_without_a_map_every_state_has_bands_and_a_name(store_of, drawn):
    names = [f"link {letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
    many, figure = drawn(paths, store_of("chain"), where={"growth": 0.9}, trials=30)
    assert [axes.get_title("left").partition(" [")[0] for axes in figure.axes] == names
    low, middle, high = many.state[0, :, :, 2].quantile([0.1, 0.5, 0.9], "trial")
    band = figure.axes[2].collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(figure.axes[2].lines[0].get_ydata(), middle, rtol=1e-6)
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 20, 1]), [low[20], high[20]], rtol=1e-6)
    path, figure = drawn(replay, store_of("chain"), 0)
    assert set(names) <= words(figure)
    assert list(path.outcome) == ["timeout", "diverged"] and figure.axes[0].get_yscale() == "symlog"


def test_a_drawing_that_fails_is_named_at_its_line(store_of, drawn):
    with pytest.raises(InputError, match=r"`draw` failed: .*worlds.py:\d+: `raise KeyError"):
        drawn(replay, store_of("painter"), 0)


@pytest.fixture
def plans(monkeypatch, in_this_process):
    """Those that a film draws in its first scene, by time."""
    found, draw = {}, animation.draw_moment

    def watched(picture, trials, t):
        artists = draw(picture, trials, t)
        found[round(t, 3)] = [each.get_xydata() for each in picture.scenes[0][0].lines if each.get_marker() == "."]
        return artists

    monkeypatch.setattr(animation, "draw_moment", watched)
    return found


def test_a_film_shows_the_moving_scene_and_the_plan(store_of, tmp_path, plans):
    path = replay(store_of("ferry"), 0, tmp_path / "film.gif", where={"fear": 300, "std": 0}, trust_code=True)
    misses = []
    for step in range(len(path.step) - 8):
        (plan,) = plans[round(0.1 * step, 3)]
        np.testing.assert_allclose(plan[:2], path.state[step : step + 2], atol=1e-5)
        misses.append(distances(plan[3], path.state[step + 3].values))
    assert len(plan) == 9 and np.median(misses) < 0.3
    frames = [np.array(each.convert("RGB"), int) for each in ImageSequence.Iterator(Image.open(tmp_path / "film.gif"))]
    heights = [np.nonzero((np.abs(each - 173) < 8).all(axis=-1))[0].mean() for each in (frames[0], frames[-1])]
    assert len(frames) >= len(path.step) and heights[1] > heights[0] + 20  # the grey ferry has come down


def test_a_controller_without_a_plan_shows_none_in_its_mp4(store_of, tmp_path, plans):
    path = replay(store_of("pond"), 0, tmp_path / "film.mp4", trust_code=True)
    assert len(plans) == len(path.step) and not any(plans.values())
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "film.mp4")[1] == pytest.approx(
        float(path.time[-1]) + 1, abs=0.3
    )


def test_a_plan_of_knots_spans_the_horizon(tmp_path, plans):
    spec = {
        "trials": 1,
        "environment": {"max_steps": 6},
        "controller": {"kind": "smooth_mppi", "knots": 4, "rollouts": 16},
    }
    path = replay(run_inline(spec, tmp_path / "store"), 0, tmp_path / "film.gif")
    assert path.matches and plans[0.3][0].shape == (16, 2)
    np.testing.assert_allclose(plans[0.3][0][:2], path.state[3:5, :2], atol=1e-5)


def test_kept_paths_are_drawn_without_computing_and_say_what_they_stand_for(demo_store, drawn, monkeypatch):
    monkeypatch.setattr(trials, "retrace", None)
    point = {"environment": "uav", "covariance": "adaptive"}
    with pytest.warns(MppilabWarning, match="not in proportion"):
        many, figure = drawn(paths, demo_store, where=point)
    crashes, shown = (
        int((load_results(demo_store).outcome.sel(point) == 1).sum()),
        int((many.outcome == "collision").sum()),
    )
    assert many.kept.all() and 5 <= shown <= 6 and "not in proportion" in " ".join(figure.get_suptitle().split())
    assert f"{shown} of {crashes} that crashed" in " ".join(figure.axes[0].get_title().split())
    assert paths(demo_store, where=point, outcome="collision").sizes["trial"] == shown


def test_without_trust_a_kept_path_is_drawn_on_an_empty_map(store_of, tmp_path, monkeypatch):
    store, known = store_of("pond"), replay(store_of("pond"), "collision", trust_code=True)
    monkeypatch.setattr(builders, "user_function", None)
    with pytest.warns(MppilabWarning, match="add --trust-code"):
        path = replay(store, "collision", tmp_path / "path.svg")
        assert path.state.equals(known.state) and path.cost.isnull().all() and known.cost.notnull().any()
        assert "Obstacles and goals are not drawn" in (tmp_path / "path.svg").read_text()
        unkept = min(set(range(30)) - set(paths(store, tmp_path / "paths.png").trial.values))
        with pytest.raises(InputError, match="choose a kept trial: 0, 1, 2"):
            replay(store, unkept)
