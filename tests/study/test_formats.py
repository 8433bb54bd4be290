"""Stores that earlier releases wrote, and the user's files inside a store."""

import json
import warnings
import zipfile

import pytest
import xarray as xr
from helpers import ROOT, execute_inline, files_of

from mppilab.analysis import trials
from mppilab.study import MppilabError, MppilabWarning, load_results, status, verify
from mppilab.study.spec.load import load_study
from mppilab.study.store.manifest import FORMAT_VERSION
from mppilab.workers.runner import stored_study


@pytest.fixture
def old(tmp_path):
    """Version 1's stores, each beside its spec and its exported trials."""
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "version-1.zip") as archive:
        archive.extractall(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "these trials run on other versions", MppilabWarning)
        yield tmp_path


def root_of(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


@pytest.mark.parametrize("name", ["episode", "calibration", "learning", "own"])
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


def test_a_version_1_store_keeps_its_stopping_rule(old):
    store = old / "stopped"
    assert status(store).values.tolist() == [[10, 128, 0], [500, 160, 0]]
    assert execute_inline(load_study(old / "stopped.yaml"), store) == 0
    assert execute_inline(load_study(old / "stopped.yaml", overrides=["precision.half_width=0.06"]), store) > 0
    assert stored_study(store, None, False).precision.rule == 1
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
