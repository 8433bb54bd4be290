"""A replay is the stored trial, step by step, or says that it is not."""

import contextlib
import math
import os
import platform
import pty
import shutil
import subprocess

import numpy as np
import pytest
import reference
from helpers import COMMAND, ROOT, SMALL, ignoring_kept_paths, mppilab, run_inline, simulate

from mppilab.analysis import paths, replay
from mppilab.analysis.scenes.trial_choice import chosen_trial
from mppilab.analysis.selection import select
from mppilab.analysis.text.progress import silently
from mppilab.control.protocols.recorder import Recorder
from mppilab.study import InputError, MppilabWarning, load_results
from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.kinds.closed_loop.programs.replayed_path import Wanted, retrace
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.results import reading
from mppilab.study.store.writer import writing

FIXED = {"environment": "uav", "covariance": "fixed"}


@pytest.mark.parametrize("is_kept", [True, False])
def test_every_step_adds_up_to_the_stored_trial(demo_store, is_kept):
    with contextlib.nullcontext() if is_kept else ignoring_kept_paths():
        path = replay(demo_store, "collision", where=FIXED)
    assert path.kept == is_kept
    stored, x, u = load_results(demo_store).sel(FIXED).sel(trial=path.trial), path.state.values, path.control.values
    steps = int(stored.steps)
    assert (path.matches, path.outcome, list(path.name[:2])) == (True, "collision", ["x [m]", "y [m]"])
    assert list(reference.Uav.collides(x)) == [False] * steps + [True]
    np.testing.assert_allclose(path.time, 0.1 * np.arange(steps + 1))
    np.testing.assert_allclose(x[1:, :2], reference.Uav.move(x[:-1], u[:-1])[:, :2], atol=1e-5)
    costs = (
        ((x[:, :2] - 3.5) ** 2).sum(axis=1) + 0.1 * reference.Uav.squared_speed(x) + 1000 * reference.Uav.collides(x)
    )
    np.testing.assert_allclose(path.cost, [np.nan, *costs[1:]], rtol=1e-5)
    assert np.isnan([*u[-1], path.effective_samples[-1]]).all()
    totals = (u[:-1] ** 2).sum(axis=1).mean(), path.effective_samples.mean(), path.clearance.min(), path.distance.mean()
    expected = stored[["control_effort", "effective_samples", "min_clearance", "tracking_error"]].to_array()
    np.testing.assert_allclose(totals, expected, rtol=1e-5)


def test_a_control_stands_beside_the_state_that_it_acted_on(store_of, in_this_process):
    path = replay(store_of("ferry"), 3, where={"fear": 300, "std": 0}, trust_code=True)
    assert path.control[:-1].std("step").min() > 0.05
    np.testing.assert_allclose(np.diff(path.state, axis=0), 0.1 * path.control[:-1], atol=1e-6)


def test_a_long_trial_is_run_once_and_keeps_every_step(tmp_path, monkeypatch, in_this_process, nothing_kept):
    store, taken = (
        run_inline(
            {"trials": 1, "environment": {"max_steps": 2500, "noise": {"scale": 0.01}, "goal_radius": 0}}, tmp_path
        ),
        [],
    )
    run = Recorder.run
    monkeypatch.setattr(Recorder, "run", lambda self, jobs, _, forgets: run(self, jobs, taken.append, forgets))
    path = replay(store, 0)
    steps = int(load_results(store).steps[0])
    assert path.matches and steps == 2500 and path.summary.endswith("finished after 2500 steps")
    assert (sum(taken), list(path.step)) == (steps, list(range(steps + 1)))
    np.testing.assert_allclose(np.diff(path.state[:, :2], axis=0), 0.1 * path.state[:-1, 2:], atol=1e-5)


def test_a_word_chooses_the_trial(demo_store):
    stored = load_results(demo_store).sel(environment="uav")
    own, other = (stored.sel(covariance=name) for name in ("fixed", "adaptive"))

    def chosen(word, where=FIXED, metric=None):
        return reading(demo_store, lambda store: chosen_trial(store, select(store.study, where), word, None, metric))[0]

    assert chosen("worst") == own.tracking_error.where(own.outcome == 1).argmax("trial")
    assert chosen("worst", metric="min_clearance") == own.min_clearance.argmin("trial")
    assert (own.mean_cost < own.mean_cost[chosen("median", metric="mean_cost")]).sum() == 500
    assert chosen(" Goal") == (own.outcome == 0).argmax("trial")
    assert chosen("12") == chosen(np.int64(12)) == 12
    both = {"environment": "uav", "covariance": ["fixed", "adaptive"]}
    assert chosen("disagree", both) == ((other.outcome == 0) & (own.outcome != 0)).argmax("trial")
    assert chosen("collision", both) == ((other.outcome == 1) & (own.outcome == 1)).argmax("trial")


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (0, {"where": ()}, "their systems differ. Choose fewer, as in --where environment=uav$"),
        (1000, {}, "not stored"),
        (-1, {}, "not stored"),
        ("wrost", {}, "Did you mean 'worst'"),
        ("disagree", {}, "needs two points"),
        ("diverged", {}, "no trial there ends in diverged"),
        (0, {"metric": "steps"}, "Leave it out"),
        ("worst", {"metric": "steps_median"}, "not one number for each trial"),
        (0, {"states": ["vz"]}, "no state 'vz'"),
        (0, {"episode": 1}, "between 0 and 0"),
        (0, {"camera": "side"}, "MuJoCo"),
        (0, {"out": "trial.avi"}, r"\.gif or \.mp4"),
    ],
)
def test_a_wrong_request_is_named(demo_store, trial, options, message):
    with pytest.raises(InputError, match=message):
        replay(demo_store, trial, **{"where": FIXED} | options)


def test_points_are_overlaid_on_one_trial(demo_store, drawn):
    path, figure = drawn(replay, demo_store, "disagree", where={"environment": "uav"})
    stored = load_results(demo_store).sel(environment="uav", trial=path.trial)
    assert path.matches and list(path.covariance) == list(stored.covariance)
    assert list(path.state[..., 0].count("step")) == list(stored.steps + 1)
    assert list(path.outcome == "goal") == list(stored.outcome == 0) and len(set(path.outcome.values)) == 2
    lines = [line.get_xydata() for line in figure.axes[0].lines if len(line.get_xydata()) > 1]
    for line, states in zip(lines, path.state, strict=True):
        np.testing.assert_array_equal(line, states.dropna("step")[:, :2])


def test_a_store_that_is_wrong_is_noticed(tmp_path, drawn):
    spec = {**SMALL, "protocol": "learning", "learning": {"episodes": 4}, "sweep": {}, "keep": {"paths": 0}}
    with writing(open_backend(store := run_inline(spec, tmp_path / "store"))) as writer:
        point = writer.manifest.study.points[0]
        values = writer.reader().read(point, list(writer.manifest.layout.variables)[:-1]).values
        values["reward"][3] = 0
        writer.write([Piece(point, 0, values)])
    path, figure = drawn(replay, store, 3, episode=2)
    assert (path.matches, path.differing, len(path.step)) == (False, ["reward"], values["steps"][3, 2] + 1)
    assert np.linalg.norm(np.diff(path.state[:, :2], axis=0), axis=1).sum() == pytest.approx(
        values["path_length"][3, 2]
    )
    assert "Not the stored trial" in figure.get_suptitle()
    many, figure = drawn(paths, store)
    assert list(many.matches[0]) == [trial != 3 for trial in range(12)]
    assert "1 of these 12 paths are not the stored trials" in figure.get_suptitle()
    assert "1 of the 12 paths differ" in mppilab("paths", store, "--out", tmp_path / "paths.svg", status=1).stderr


def test_if_recording_rounds_differently_the_studys_own_program_gives_the_path(
    demo_store, monkeypatch, drawn, nothing_kept
):
    true, run = replay(demo_store, 0, where=FIXED), Recorder.run

    def nudged(self, jobs, *rest, **more):
        """Every number but the whole ones, such as the start, moves by its last bit."""
        floats = jobs[0].operands.floats
        operands = jobs[0].operands._replace(floats=np.where(floats % 1, np.nextafter(floats, np.float32(0)), floats))
        return run(self, [job._replace(operands=operands) for job in jobs], *rest, **more)

    monkeypatch.setattr(Recorder, "run", nudged)
    with pytest.warns(MppilabWarning, match="not its controls"):
        path, _ = drawn(replay, demo_store, 0, where=FIXED)
    assert path.matches and path.control.isnull().all()
    np.testing.assert_array_equal(path.state, true.state)
    assert not paths(demo_store, where=FIXED, trials=5).matches.any()


def test_a_calibration_run_has_every_step_between_its_records(tmp_path, in_this_process):
    spec = {"protocol": "calibration", "trials": 2, "route": {"kind": "patrol", "steps": 500}, "record": {"every": 3}}
    path = replay(store := run_inline(spec, tmp_path), 1)
    assert (path.matches, path.outcome, len(path.step)) == (True, "finished", 501)
    visits = np.histogram2d(*path.state[:-1, :2].values.T.clip(-5, 5), 10, [[-5, 5]] * 2)[0]
    np.testing.assert_array_equal(visits, load_results(store).visits[1])


def test_the_wide_layout_is_recorded_too():
    spec, memory = {"environment": {"max_steps": 45}, "controller": {"rollouts": 16, "horizon": 4}}, 1 << 20
    study, stored = load_study(spec), simulate(spec, 3, memory)
    wanted = [
        Wanted(study.points[0].settings, trial, 0, {name: each[0, trial] for name, each in stored.items()}, trial)
        for trial in range(3)
    ]
    for each, path in zip(wanted, retrace(wanted, study.files, memory, silently, math.inf), strict=True):
        assert not path.differing and len(path.states) == each.stored["steps"] + 1
        np.testing.assert_array_equal(path.states[-1], each.stored["state"])


@pytest.mark.filterwarnings("ignore:the trial was stored with")
@pytest.mark.parametrize(("version", "name"), [(1, "own"), (2, "own"), (2, "episode")])
def test_a_released_store_replays(tmp_path, drawn, version, name):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"version-{version}.zip", tmp_path)
    stored = load_results(tmp_path / name)
    first = {dim: stored[dim].values[0] for dim in stored.steps.dims[:-1]}
    path, _ = drawn(replay, tmp_path / name, 1, where=first)
    expected = stored.mean_cost.sel(first).values
    if name == "episode":  # it is chaotic, so on another processor the trial is the one that its spec gives there
        expected = compute([load_study(tmp_path / "episode.yaml").points[0].settings], {}, 0, 2)["mean_cost"][0]
    assert path.cost.mean() == pytest.approx(expected[1], rel=1e-5)


def test_on_another_processor_a_kept_trial_is_the_stored_one_and_any_other_is_marked(demo_store, tmp_path):
    stored, elsewhere = load_results(demo_store).sel(FIXED), os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2"}
    command = ["replay", demo_store, "--where", "environment=uav", "--where", "covariance=fixed", "--trial"]
    first = int((stored.outcome == 1).argmax("trial"))
    done = mppilab(*command, "collision", env=elsewhere)
    assert f"trial {first} at" in done.stdout and f"collision after {int(stored.steps[first])} steps" in done.stdout
    if platform.machine() == "x86_64" and "SSE4_2" not in os.environ["XLA_FLAGS"]:  # so it loses its fused products
        done = mppilab(*command, "median", "--out", tmp_path / "other.svg", env=elsewhere, status=1)
        assert "another run of the same seed" in done.stdout
        assert "Not the stored trial" in (tmp_path / "other.svg").read_text()


def test_a_terminal_sees_progress_and_stdout_the_verdict(demo_store):
    reader, terminal = pty.openpty()
    arguments = ["replay", demo_store, "--trial", "median", "--where", "environment=uav", "--where", "covariance=fixed"]
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}, "text": True}
    with subprocess.Popen([*COMMAND, *arguments], **options) as command:
        shown = b""
        while b"is the median of 1,000" not in shown:
            assert command.poll() in (None, 0), shown
            shown += os.read(reader, 4096)
        assert command.stdout.read().endswith("It matches the store, bit for bit.\n")
    os.close(terminal)
    assert "━" in shown.decode(errors="ignore") and (b"compiling" in shown or b"steps" in shown)
