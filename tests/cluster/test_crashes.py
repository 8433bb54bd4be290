"""A failure at every write of a study's life, each time with half of the unsynced writes lost too."""

import itertools
import os
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import SMALL, execute_inline, files_of

from mppilab.study import InputError, load_results, verify
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.local import LocalBackend

GROWN = {
    **SMALL,
    "trials": 20,
    "sweep": {"controller.temperature": [2, 1], "controller.covariance": ["adaptive", "oracle", "fixed"]},
}


class PowerCut(BaseException):
    pass


def run_until_cut(asked, store, writes, monkeypatch):
    """Returns whether the power was cut."""
    budget, unsynced = itertools.count(writes, -1), {}

    def failing(real):
        def write(backend, key, *content):
            if next(budget) <= 0:
                (store / key).parent.mkdir(parents=True, exist_ok=True)
                (store / f"{key}.partial").write_bytes(b"torn")
                raise PowerCut
            unsynced.setdefault(key, backend.get(key))
            real(backend, key, *content)

        return write

    with monkeypatch.context() as patch:
        patch.setattr(LocalBackend, "put", failing(LocalBackend.put))
        patch.setattr(LocalBackend, "delete", failing(LocalBackend.delete))
        patch.setattr(LocalBackend, "sync", lambda _: unsynced.clear())
        try:
            execute_inline(asked, store)
        except PowerCut:
            for key, content in list(unsynced.items())[writes % 2 :: 2]:
                (store / key).parent.mkdir(parents=True, exist_ok=True)
                (store / key).unlink(missing_ok=True) if content is None else (store / key).write_bytes(content)
            return True
    return False


def assert_only_true_results(store, final, before):
    """Whatever is marked as done is right, to mppilab and to plain xarray, and nothing stored is lost."""
    try:
        seen = [load_results(store), *([xr.open_zarr(store)] if (store / "zarr.json").exists() else [])]
    except InputError:
        assert before == 0
        return
    for results in seen:
        expected = final.sel({dim: results[dim].values.tolist() if dim in results.dims else 1 for dim in final.dims})
        done = results.done.values
        assert done.sum() >= before
        np.testing.assert_array_equal(results.path_length.values[done], expected.path_length.values[done])


@pytest.mark.parametrize("stage", ["creation and run", "more trials", "new labels and a new axis", "mending"])
def test_a_failure_at_any_write_loses_nothing(tmp_path, monkeypatch, stage):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(LocalBackend, "threads", 1)
    monkeypatch.setattr("mppilab.workers.recorder._PAUSE_SECONDS", 0)
    warnings.simplefilter("ignore")
    start, clean, before = tmp_path / "start", tmp_path / "clean", 0
    asked = load_study({"more trials": {**SMALL, "trials": 15}, "new labels and a new axis": GROWN}.get(stage, SMALL))
    start.mkdir()
    if stage != "creation and run":
        before = execute_inline(load_study(SMALL), start)
    if stage == "mending":
        (start / "path_length/c/0/0").write_bytes(b"rot")
        before = 0
    execute_inline(asked, shutil.copytree(start, clean))
    final = load_results(clean)
    for writes in itertools.count():
        store = shutil.copytree(start, tmp_path / "store")
        if not run_until_cut(asked, store, writes, monkeypatch):
            break
        if stage != "mending":
            assert_only_true_results(store, final, before)
        execute_inline(asked, store)
        assert files_of(store) == files_of(clean), f"after {writes} writes"
        shutil.rmtree(store)
    assert writes > 15
    assert verify(clean).empty
