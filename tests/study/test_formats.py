"""Stores that earlier releases wrote, and the user's files inside a store."""

import json
import shutil
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, execute_inline, files_of

from mppilab.analysis import candidates, table, trials
from mppilab.study import InputError, MppilabError, MppilabWarning, load_results, status, verify
from mppilab.study.as_json import from_data, to_data
from mppilab.study.files.noise_fields import read_field
from mppilab.study.kinds.closed_loop.version_1_fields import as_it_was_read
from mppilab.study.spec.load import load_study
from mppilab.study.store.manifest import FORMAT_VERSION
from mppilab.workers.runner import stored_study


@pytest.fixture
def old(tmp_path):
    """Version 1's stores, each beside its spec and its exported trials."""
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "version-1.zip") as archive:
        archive.extractall(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "these trials run on other versions|environment.collisions stays", MppilabWarning
        )
        yield tmp_path


def root_of(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


@pytest.mark.parametrize(
    "name",
    ["episode", "own", *(pytest.param(n, marks=pytest.mark.slow) for n in ("calibration", "learning", "passed_on"))],
)
def test_a_version_1_store_opens_whole_resumes_and_grows(old, name):
    store, untouched = old / name, files_of(old / name)
    assert verify(store).empty
    assert trials(store).to_csv(index=False) == (old / f"{name}.csv").read_text()
    assert execute_inline(stored_study(store, None, True), store) == 0
    assert files_of(store) == untouched
    before = load_results(store)
    assert execute_inline(stored_study(store, 4, True), store) == before.done[..., 0].size
    assert execute_inline(load_study(old / f"{name}.yaml", trials=5), store) == before.done[..., 0].size
    xr.testing.assert_identical(load_results(store).isel(trial=slice(3)), before)
    assert root_of(store)["format_version"] == FORMAT_VERSION
    assert verify(store).empty


@pytest.mark.filterwarnings("ignore:these trials run on other versions", "ignore:.*end of its range")
@pytest.mark.parametrize("name", ["episode", "calibration", "learning", "own", "tuned"])
def test_a_version_2_store_opens_whole_and_matches_its_spec(tmp_path, name):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-2.zip", tmp_path)
    assert root_of(store := tmp_path / name)["format_version"] == 2
    assert verify(store).empty
    assert trials(store).to_csv(index=False) == (tmp_path / f"{name}.csv").read_text()
    assert execute_inline(load_study(tmp_path / f"{name}.yaml"), store) == 0


@pytest.mark.parametrize("name", ["tuned", "engine"])
def test_a_version_2_store_keeps_its_candidates(tmp_path, name):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-2.zip", tmp_path)
    assert verify(store := tmp_path / name).empty
    assert trials(store).to_csv(index=False) == (tmp_path / f"{name}.csv").read_text()
    assert candidates(store).to_csv(index=False) == (tmp_path / f"{name}-candidates.csv").read_text()


@pytest.mark.filterwarnings("ignore:these trials run on other versions")
@pytest.mark.parametrize("name", ["episode", "decided", "tuned", "imported"])
def test_a_version_3_store_opens_whole_and_matches_its_spec(tmp_path, name):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-3.zip", tmp_path)
    assert root_of(store := tmp_path / name)["format_version"] == 3
    assert verify(store).empty
    assert trials(store).to_csv(index=False) == (tmp_path / f"{name}.csv").read_text()
    if name != "imported":
        assert execute_inline(load_study(tmp_path / f"{name}.yaml"), store) == 0
    if name == "decided":
        assert list(status(store).verdict) == ["baseline", "worse", "worse"]


def test_a_version_1_store_keeps_its_stopping_rule(old):
    store = old / "stopped"
    assert status(store).values.tolist() == [[10, 128, 0], [500, 160, 0]]
    assert execute_inline(load_study(old / "stopped.yaml"), store) == 0
    assert execute_inline(load_study(old / "stopped.yaml", overrides=["precision.half_width=0.06"]), store) > 0
    assert [each.rule for each in stored_study(store, None, False).precisions] == [1]
    assert not status(store).missing.any()


@pytest.fixture
def with_files(old):
    execute_inline(load_study(old / "own.yaml"), old / "new")
    return old / "new"


def test_files_stay_out_of_the_root_and_may_be_large(old):
    table = "0.5" + " " * (20 << 20)
    (old / "goal.txt").write_text(table)
    execute_inline(load_study(old / "own.yaml"), old / "new")
    assert (old / "new" / "zarr.json").stat().st_size < 40_000
    assert "import" not in json.dumps(root_of(old / "new"))
    assert stored_study(old / "new", None, True).files["goal.txt"] == table.encode()
    with warnings.catch_warnings(action="error"):
        assert xr.open_zarr(old / "new").miss.shape == (2, 3)


def test_a_damaged_file_is_restored_from_its_spare_or_its_spec(old, with_files):
    sound = files_of(with_files)
    key = "_mppilab/files/" + root_of(with_files)["mppilab"]["files"]["goal.txt"]
    (with_files / key).write_bytes(b"rot")
    assert list(verify(with_files).file) == [key]
    assert execute_inline(stored_study(with_files, None, True), with_files) == 0
    assert files_of(with_files) == sound

    (with_files / key).write_bytes(sound[next(each for each in sound if str(each) == key)][:-1])
    (with_files / f"{key}.spare").unlink()
    assert len(trials(with_files)) == 6
    with pytest.raises(MppilabError, match=r"both copies of goal\.txt .* Run its spec"):
        execute_inline(stored_study(with_files, None, True), with_files)
    assert execute_inline(load_study(old / "own.yaml"), with_files) == 0
    assert files_of(with_files) == sound


def test_an_older_store_keeps_a_default_that_has_changed_and_says_so_once(old):
    store, wider = old / "episode", ["sweep.controller.temperature=[1, 2]"]
    for _ in range(2):  # before its upgrade, and after
        with pytest.warns(MppilabWarning) as warned:
            execute_inline(load_study(old / "episode.yaml", overrides=wider), store)
        assert [str(each.message) for each in warned if "collisions" in str(each.message)] == [
            "environment.collisions stays at_steps, as when this store was made. A new store would take swept."
        ]
    assert {each.settings.data["environment"]["collisions"] for each in stored_study(store, None, False).points} == {
        "at_steps"
    }
    with pytest.raises(InputError, match="collisions: stored at_steps, now swept"):
        execute_inline(load_study(old / "episode.yaml", overrides=["environment.collisions=swept"]), store)
    both = load_study(old / "episode.yaml", overrides=[*wider, "sweep.environment.collisions=[at_steps, swept]"])
    assert execute_inline(both, store) == 2 * 2 * 3


def test_a_field_that_version_1_misread_stays_the_one_that_its_trials_met():
    clean, with_totals = b"0.1,0.2\n0.3,0.4\n", b"row,a,b\nx,0.1,0.2\ny,0.3,0.4\nTotal,0.4,0.6\n"
    assert as_it_was_read("wind.csv", clean, 2) == clean
    field = read_field("wind.csv", as_it_was_read("wind.csv", with_totals, 2), 2, 1)
    np.testing.assert_allclose(np.sqrt(field[..., 0, 0]), [[0.1, 0.2], [0.3, 0.4], [0.4, 0.6]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these trials run on other versions")
@pytest.mark.parametrize("name", ["robot", "map", "substeps", "track"])
def test_a_version_2_store_grows_by_the_rules_that_it_began_with_and_says_so(tmp_path, name):
    """Each CSV has the three trials that version 2 computed, and each store the first."""
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-2-rules.zip", tmp_path)
    store, expected = tmp_path / f"{name}.zarr", pd.read_csv(tmp_path / f"{name}.csv").select_dtypes("number")
    as_submitted = load_study(tmp_path / f"{name}.yaml", trials=2)
    for study in (from_data(to_data(as_submitted), as_submitted.files.__getitem__), stored_study(store, 3, True)):
        with pytest.warns(MppilabWarning, match="keeps an earlier release's rules"):
            assert execute_inline(study, store) == 1
    np.testing.assert_allclose(trials(store)[expected.columns], expected, rtol=1e-3, atol=1e-5)
    assert "keeps an earlier release's rules" in table(store, metrics=["min_clearance"])["note"].item()
