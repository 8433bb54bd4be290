"""Tuning on real Ray workers."""

import subprocess

import numpy as np
from helpers import COMMAND, assert_same_results, mppilab, run_inline, wait_until
from tuning import GRID, TUNED

from mppilab.analysis import table
from mppilab.analysis.tuning import candidates
from mppilab.study import status


def test_a_killed_search_on_other_workers_makes_the_same_choice_and_rivals_a_grid(tmp_path):
    (spec := tmp_path / "spec.yaml").write_text(str({**TUNED, "sweep": {"seed": [0, 1, 2]}}))
    store, journals = tmp_path / "store", tmp_path / "store" / "_mppilab" / "tuning"
    with subprocess.Popen([*COMMAND, "run", spec, "--store", store, "--workers", "1"]) as driver:
        try:
            wait_until(lambda: any(np.load(each)["trials"]["done"].any() for each in journals.glob("*.npz")))
        finally:
            driver.kill()
    assert status(store).attrs["being_tuned"]
    said = mppilab("resume", store, "--workers", 2).stderr
    assert 0 < int(said.partition(", after ")[2].split()[0].replace(",", "")) < 30_000

    clean = run_inline(spec, tmp_path / "clean")
    assert candidates(store).equals(candidates(clean))
    assert_same_results(store, clean)
    grid = table(run_inline(GRID, tmp_path / "grid"), metrics=["goal_rate"])
    assert table(store, metrics=["goal_rate"])["estimate"].min() > grid["estimate"].max() - 0.03
