"""The paths that a store keeps are those of the counted trials, and which they are follows from the results alone."""

import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import SMALL, execute_inline, files_of, run_inline

from mppilab.study import InputError, MppilabWarning, load_results, verify
from mppilab.study.kinds.closed_loop.programs.compute import LoopRunner, program_for
from mppilab.study.kinds.kept_paths import KEPT, keeping
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import writing
from mppilab.workers.runner import stored_study


def kept_in(store):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(store / "_paths").load()


def expected_trials(stored, count):
    rows = stored[["outcome", "tracking_error"]].to_dataframe().reset_index()
    rows["severity"] = rows.outcome.map({0: 0, 2: 1, 1: 2, 3: 3})
    ends = rows.sort_values(["severity", "tracking_error"]).trial.iloc[[0, -1]]
    return sorted({*rows.groupby("outcome").head(count).trial, *ends})


def assert_adds_up(state, control, results):
    steps = int(results["steps"])
    assert np.isfinite(state).all(axis=1).sum() == steps + 1 and np.isfinite(control).all(axis=1).sum() == steps
    length = np.linalg.norm(np.diff(state[: steps + 1, :2], axis=0), axis=1).sum()
    assert length == pytest.approx(float(results["path_length"]), rel=1e-5)
    assert (control[:steps] ** 2).sum(axis=1).mean() == pytest.approx(float(results["control_effort"]), rel=1e-5)


def test_each_point_keeps_its_first_of_each_outcome_and_its_extremes(demo_store):
    stored, kept = load_results(demo_store), kept_in(demo_store)
    for environment in ("uav", "ugv"):
        for covariance in stored.covariance.values:
            results, own = (each.sel(environment=environment, covariance=covariance) for each in (stored, kept))
            own = own.isel(path=own.trial.values >= 0)
            assert list(own.trial) == expected_trials(results, 5) and own["name"][0] == "x [m]"
            for i, trial in enumerate(own.trial.values):
                assert_adds_up(own.state.values[i], own.control.values[i], results.sel(trial=trial))
            np.testing.assert_allclose(
                own.effective_samples.mean("step"), results.effective_samples[own.trial.values], rtol=1e-5
            )


def test_the_choice_does_not_depend_on_who_computed_which_blocks_when(tmp_path):
    spec = {**SMALL, "trials": 40, "keep": {"paths": 2}}
    study, whole = load_study(spec), run_inline(spec, tmp_path / "whole")
    runners = [LoopRunner([keeping(each.settings, 2) for each in study.points], study.files, None) for _ in range(2)]
    runners[0].run(0, 7)  # and its answer is lost
    for worker, first, count in [(0, 30, 10), (1, 7, 3), (0, 0, 7), (1, 10, 20), (0, 7, 3)]:
        arrays = runners[worker].run(first, count) | {"computed_by": np.zeros((2, count), np.int16)}
        with writing(open_backend(tmp_path / "pieces")) as writer:
            writer.prepare(study)
            own = ({name: each[i] for name, each in arrays.items()} for i in range(2))
            writer.write([Piece(point, first, values) for point, values in zip(study.points, own, strict=True)])
    xr.testing.assert_identical(kept_in(tmp_path / "pieces"), kept := kept_in(whole))
    assert [each for each in kept.trial.values[1] if each >= 0] == expected_trials(
        load_results(whole).isel(covariance=1), 2
    )


def test_paths_follow_their_point_when_the_study_grows(tmp_path):
    before = kept_in(store := run_inline({**SMALL, "sweep": {}}, tmp_path))
    after = kept_in(run_inline(SMALL, store)).sel(covariance="adaptive", drop=True)
    xr.testing.assert_identical(after.isel({dim: slice(size) for dim, size in before.sizes.items()}), before)


def test_a_study_may_keep_none_and_a_wrong_count_is_named(tmp_path):
    assert not list(run_inline({**SMALL, "keep": {"paths": 0}}, tmp_path).rglob("*paths*"))
    for spec in ({"keep": {"paths": -1}}, {"keep": {"paths": 3}, "protocol": "calibration"}):
        with pytest.raises(InputError, match=r"keep\.paths"):
            load_study(spec)


def test_damaged_paths_are_named_and_restored_from_their_copy(tmp_path):
    sound = files_of(store := run_inline(SMALL, tmp_path))
    own = next(str(each) for each in sound if each.suffix == ".npz")
    for key, content in [(own, b"rot"), (own, None), ("_paths/state/c.0.0.0.0", b""), ("_paths/zarr.json", b"{")]:
        (store / key).unlink() if content is None else (store / key).write_bytes(content)
        assert list(verify(store).file) == [key]
        assert execute_inline(stored_study(store, None, False), store) == 0
        assert files_of(store) == sound
    shutil.rmtree(store / "_paths")
    (store / own).write_bytes(b"rot")
    with pytest.warns(MppilabWarning, match="kept paths are lost"):
        execute_inline(stored_study(store, None, False), store)
    assert verify(store).empty and (kept_in(store).trial >= 0).any("path").sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 1 << 20])
def test_the_log_holds_the_last_episode_and_changes_no_bit_in_either_layout(memory):
    spec = {**SMALL, "protocol": "learning", "learning": {"episodes": 2}, "controller": {"rollouts": 16, "horizon": 4}}
    study = load_study(spec)
    points = [keeping(each.settings, 100) for each in study.points]
    arrays = LoopRunner(points, study.files, memory).run(3, 40)
    program, operands = program_for(points, study.files, memory, logs=False)
    plain = program.run(operands, 3, 40)
    for name in plain.keys() - {"state"}:
        np.testing.assert_array_equal(arrays[name], plain[name], name)
    for place, path in np.ndenumerate(arrays[KEPT]):
        last = {name: arrays[name][place][-1] for name in ("steps", "path_length", "control_effort")}
        assert_adds_up(path.state, path.control, last)
        assert path.trial == 3 + place[1] and (path.state[-1] == plain["state"][place]).all()
