import errno
import json
import os
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import SMALL, assert_same_results, execute_inline, run_inline

from mppilab.analysis import table
from mppilab.study import InputError, MppilabError, MppilabWarning, load_results, status, verify
from mppilab.study.errors import DamageWarning
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.manifest import FORMAT_VERSION
from mppilab.study.store.results import reading
from mppilab.study.store.writer import writing
from mppilab.workers.runner import stored_study

DAMAGE = {
    "flipped": lambda path: path.write_bytes(bytes(b ^ (i == 20) for i, b in enumerate(path.read_bytes()))),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-7]),
    "missing": lambda path: path.unlink(),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run_inline(SMALL, tmp_path_factory.mktemp("clean") / "store", trials=300)


@pytest.fixture
def store(clean, tmp_path):
    return shutil.copytree(clean, tmp_path / "store")


def resume(store):
    return execute_inline(stored_study(store, None, True), store)


def opened_plainly(store, **options):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(store, **options).load()


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_reads_what_mppilab_reads(clean, consolidated):
    plain, own = opened_plainly(clean, consolidated=consolidated), load_results(clean)
    assert set(plain.variables) == set(own.variables)
    for name, variable in own.variables.items():
        np.testing.assert_array_equal(plain[name].values.tolist(), variable.values)
        assert {"units", "long_name"} <= plain[name].attrs.keys()
    assert plain.terminal_cost.sel(covariance="fixed").dims == ("trial",)
    assert plain.outcome.attrs["flag_meanings"] == "goal collision timeout diverged"
    assert plain.attrs["spec"]["controller"]["rollouts"] == 128
    assert plain.attrs["platforms"][0]["device"] == "cpu"


def test_points_with_different_steps_and_cells_share_the_dimensions(tmp_path):
    spec = {"protocol": "calibration", "trials": 3, "route": {"dwell": 2, "passes": 1}, "record": {"every": 30}}
    cases = {"usual": {}, "coarse": {"environment.grid": [3, 2], "record.every": 5}}
    both = opened_plainly(run_inline({**spec, "sweep": {"case": cases}}, tmp_path / "both"))
    alone = opened_plainly(run_inline(spec, tmp_path / "alone"))
    assert list(both.step) == [0, 5, 10, 12, 30, 60, 90, 120, 150, 180, 200]
    np.testing.assert_array_equal(both.estimator_error.sel(case="usual").dropna("step"), alone.estimator_error)
    coarse = both.sel(case="coarse", trial=0)
    assert list(coarse.estimator_error.dropna("step").step) == [0, 5, 10, 12]
    assert (coarse.visits == 2).sum() == coarse.estimate.isel(row=0, column=0).count() == 6


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("name", ["terminal_cost", "done"])
def test_damage_is_found_never_read_and_recomputed(store, clean, name, how):
    DAMAGE[how](store / name / "c" / "1" / "1")
    found = verify(store)
    assert found[["file", "point", "trials"]].values.tolist() == [[f"{name}/c/1/1", "covariance=fixed", "256-299"]]
    with pytest.warns(MppilabWarning) as warned:
        assert list(table(store, metrics=["terminal_cost"]).n) == [300, 256]
        assert int(load_results(store).terminal_cost.count()) == 556
    assert DamageWarning in [warning.category for warning in warned]
    with pytest.warns(MppilabWarning, match="computed again"):
        assert resume(store) == 44
    assert verify(store).empty
    assert_same_results(store, clean)


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("name", ["zarr.json", "_mppilab/root.json", "steps/zarr.json", "covariance/c/0"])
def test_damaged_metadata_is_found_and_mended_without_computing(store, clean, name, how):
    DAMAGE[how](store / name)
    assert list(verify(store).file) == [name]
    assert resume(store) == 0
    assert (store / name).read_bytes() == (clean / name).read_bytes()


def test_an_edited_setting_in_the_root_is_not_believed(store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"temperature": 1.0', '"temperature": 3.0'))
    assert stored_study(store, None, False).points[0].settings.data["controller"]["temperature"] == 1


def test_damage_during_a_run_is_not_papered_over(store):
    from mppilab.study.store.chunks import Piece

    with writing(open_backend(store)) as writer:
        writer.prepare(load_study(SMALL, trials=310))
        (store / "steps/c/0/1").unlink()
        with pytest.raises(MppilabError, match="damaged during the run"):
            writer.write([Piece(writer.manifest.study.points[0], 300, {"steps": np.ones(10, np.int32)})])


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(tmp_path, clean, monkeypatch):
    calls, real = iter(range(10**6)), os.fsync

    def filling(descriptor):
        if next(calls) > 60:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with monkeypatch.context() as patch, pytest.raises(MppilabError, match=r"no space.*free some space"):
        patch.setattr(os, "fsync", filling)
        run_inline(SMALL, tmp_path / "store", trials=300)
    assert resume(tmp_path / "store") > 0
    assert_same_results(tmp_path / "store", clean)


def test_a_second_writer_is_refused_while_readers_go_on(store):
    with writing(open_backend(store)) as writer:
        writer.prepare(load_study(SMALL, trials=400))
        with pytest.raises(MppilabError, match="another run is writing"):
            resume(store)
        assert list(status(store).missing) == [100, 100]
        with pytest.warns(MppilabWarning, match="partial results: 200 trials"):
            assert set(table(store).n) == {300}
        assert np.isnan(opened_plainly(store).terminal_cost[:, 300:]).all()


def test_a_reader_starts_again_if_the_store_is_laid_out_anew(store):
    counts = []

    def count(opened):
        if not counts:
            run_inline({**SMALL, "sweep": {"controller.covariance": ["oracle", "adaptive"]}}, store)
        counts.append(sum(len(opened.read(point, ["steps"]).trials) for point in opened.study.points))

    reading(store, count)
    assert counts == [0, 612]


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "deep/down/data.csv"])
def test_a_folder_that_is_not_a_study_is_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = sorted(tmp_path.rglob("*"))
    for place, message in ((tmp_path, "is not a study"), (tmp_path / name, "is a file")):
        with pytest.raises(InputError, match=message):
            run_inline(SMALL, place)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_users_own_files_and_attributes_survive_growth(store):
    (store / "notes.txt").write_text("mine")
    zarr.open_group(store).attrs["operator"] = "me"
    assert verify(store).empty
    run_inline({**SMALL, "sweep": {"controller.covariance": ["oracle"]}}, store)
    assert (store / "notes.txt").read_text() == "mine"
    assert opened_plainly(store).attrs["operator"] == "me"


def test_a_newer_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = FORMAT_VERSION + 1
    (store / "zarr.json").write_text(json.dumps(root))
    for command in (status, table, resume):
        with pytest.raises(InputError, match=rf"format version {FORMAT_VERSION + 1}.*Upgrade"):
            command(store)


def test_other_versions_warn_and_are_recorded(store, monkeypatch):
    from mppilab.study.kinds.closed_loop.programs import compute

    other = {**status(store).attrs["platforms"][0], "jax": "9.9"}
    monkeypatch.setattr(compute, "describe_platform", lambda *_: other)
    with pytest.warns(MppilabWarning, match=r"other versions or devices.*jax .* -> 9.9"):
        run_inline(SMALL, store, trials=305)
    plain = opened_plainly(store)
    assert plain.attrs["platforms"][1] == other
    np.testing.assert_array_equal(plain.computed_by[0], [0] * 300 + [1] * 5)
