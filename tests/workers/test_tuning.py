"""Tuned studies with real trials and real stores."""

import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import SMALL, InlinePool, assert_same_results, execute_inline, files_of, mppilab, run_inline

from mppilab.analysis import certify, table
from mppilab.analysis.figures.tuning import tuning_figure
from mppilab.analysis.tuning import candidates
from mppilab.control.stream_core import FIRST_BURN_IN_TRIAL, FIRST_TUNING_TRIAL
from mppilab.study import InputError, MppilabError, MppilabWarning, load_results, status, verify
from mppilab.study.kinds.closed_loop.paper_conditions import failed_conditions
from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.limits import TRIALS
from mppilab.study.spec.load import load_study
from mppilab.workers.runner import stored_study
from mppilab.workers.schedule.pool import Failure

OVER = {"controller.fixed_std": {"log": [0.02, 0.3]}, "controller.temperature": {"log": [0.1, 30]}}
TUNED = {**SMALL, "tune": {"metric": "tracking_error", "budget": 200, "over": OVER}}

pytestmark = pytest.mark.filterwarnings("ignore:at covariance")


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    with pytest.warns(MppilabWarning, match="at covariance=fixed, the tuned controller.fixed_std is at the high end"):
        return run_inline(TUNED, tmp_path_factory.mktemp("tuned") / "store")


def plain_spec(row):
    values = {key: row[key] for key in OVER if not np.isnan(row[key])}
    return {**SMALL, "sweep": None, "controller.covariance": row["covariance"], **values}


def test_the_stored_trials_are_those_of_a_spec_with_the_chosen_values(tuned, tmp_path):
    for row in table(tuned, metrics=["goal_rate"]).to_dict("records"):
        plain = load_results(run_inline(plain_spec(row), tmp_path / row["covariance"]))
        xr.testing.assert_identical(load_results(tuned).sel(covariance=row["covariance"], drop=True), plain)
    assert verify(tuned).empty
    assert not [path for path in files_of(tuned) if "tuning" in path.parts]
    assert "temperature" not in xr.open_zarr(tuned).attrs["spec"]["controller"]


def test_each_point_spends_its_budget_on_trials_that_no_store_holds(tuned):
    tried = candidates(tuned)
    assert tried.groupby("covariance")["trials"].sum().between(199, 200).all()
    assert tried.groupby("covariance")["chosen"].sum().tolist() == [1, 1]
    assert TRIALS < FIRST_BURN_IN_TRIAL < FIRST_TUNING_TRIAL - 100_000
    for row in tried.to_dict("records")[::5]:
        study = load_study(plain_spec(row))
        results = compute([study.points[0].settings], study.files, FIRST_TUNING_TRIAL, row["trials"])
        assert row["estimate"] == pytest.approx(results["tracking_error"].mean())
        assert row["crashed"] == np.sum(results["outcome"] == 1)


def stopped_after(blocks, monkeypatch, store):
    """Runs TUNED until Ctrl-C comes in place of a block's request."""
    run = InlinePool.run

    def run_or_stop(pool, *arguments):
        if len(pool.blocks) == blocks:
            raise KeyboardInterrupt
        run(pool, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(InlinePool, "run", run_or_stop)
        run_inline(TUNED, store)


@pytest.mark.parametrize("damage", [False, True])
def test_a_stopped_search_goes_on_to_the_same_choice(tuned, tmp_path, monkeypatch, damage):
    stopped_after(7, monkeypatch, store := tmp_path / "store")
    assert status(store).attrs["being_tuned"] == 2
    with pytest.raises(InputError, match="no search has ended yet"):
        candidates(store)
    whole = candidates(tuned)["trials"].sum() + 24
    if damage:
        for journal in (store / "_mppilab" / "tuning").iterdir():
            content = bytearray(journal.read_bytes())
            content[len(content) // 2] ^= 1
            journal.write_bytes(content)
        with pytest.warns(MppilabWarning, match="tuning starts again"):
            assert execute_inline(stored_study(store, None, False), store) == whole
    else:
        assert execute_inline(stored_study(store, None, False), store) < whole - 20
    assert candidates(store).equals(candidates(tuned))
    assert_same_results(store, tuned)


def test_growth_keeps_the_choices_and_tunes_only_new_points(tuned, tmp_path):
    store = shutil.copytree(tuned, tmp_path / "store")
    assert execute_inline(load_study(TUNED), store) == 0
    assert execute_inline(stored_study(store, 13, False), store) == 2
    wider = load_study(TUNED, trials=13, overrides=["sweep.controller.covariance=[oracle, adaptive, fixed]"])
    assert execute_inline(wider, store) in (212, 213)
    assert candidates(store, where=["covariance=adaptive,fixed"]).equals(candidates(tuned))
    assert verify(store).empty
    for change in ("tune.budget=300", "tune=null", "tune.over.controller.temperature=[1, 2]"):
        with pytest.raises(InputError, match="would change the meaning"):
            execute_inline(load_study(TUNED, overrides=[change]), store)


@pytest.mark.parametrize("least", [0.05, 1.0])
def test_a_candidate_that_fails_loses_and_only_a_search_without_any_other_ends(tuned, tmp_path, monkeypatch, least):
    load, store = InlinePool.load, tmp_path / "store"

    def load_or_fail(pool, worker, points):
        load(pool, worker, points)
        if any(each.controller.covariance == "fixed" and each.controller.fixed_std < least for each in points):
            pool.asked[-1] = lambda: (pool.runner.load(points), setattr(pool.runner, "_runner", Failure("too calm")))[0]

    with monkeypatch.context() as patch:
        patch.setattr(InlinePool, "load", load_or_fail)
        if least < 1:
            tried = candidates(run_inline(TUNED, store), where=["covariance=fixed"])
            assert tried["failed"].any() and tried["failed"].equals(tried["controller.fixed_std"] < least)
            assert status(store)["done"].tolist() == [12, 12]
            return
        with pytest.raises(MppilabError, match=r"1 of 2 points failed.*covariance=fixed, while tuning .*too calm"):
            run_inline(TUNED, store)
    assert status(store)["done"].tolist() == [12, 0]
    assert candidates(run_inline(TUNED, store)).equals(candidates(tuned))


def test_the_table_shows_the_choice_and_its_edge(tuned):
    chosen = candidates(tuned).query("chosen and covariance == 'fixed'").iloc[0]
    shown = mppilab("table", tuned, "--metric", "goal_rate").stdout
    assert f"fixed_std={chosen['controller.fixed_std']:g}" in shown
    assert "the tuned controller.fixed_std is at the high end of its range" in shown


def test_the_figure_has_every_candidate_and_stars_the_chosen(tuned):
    study, tried = stored_study(tuned, None, False), candidates(tuned, where=["covariance=fixed"])
    panel = tuning_figure(study, study.points[1:]).axes[0]
    marks = [each.get_offsets().tolist() for each in panel.collections if len(each.get_offsets())]
    assert marks == [part[["controller.fixed_std", "estimate"]].values.tolist() for _, part in tried.groupby("chosen")]


@pytest.mark.filterwarnings("ignore:at study")
def test_a_tuned_estimator_is_checked_at_its_chosen_values(tmp_path):
    spec = {"protocol": "calibration", "trials": 2, "tune": {"metric": "final_error", "budget": 32, "direction": "max"}}
    spec["tune"]["over"] = {"estimator.beta": [0.001, 0.9]}
    with pytest.raises(InputError, match="still to be tuned"):
        certify(spec)
    study = load_study(spec)
    assert not failed_conditions(study)
    with pytest.warns(MppilabWarning, match="estimator.beta"):
        execute_inline(study, tmp_path / "store")
    assert stored_study(tmp_path / "store", None, False).points[0].settings.data["estimator"]["beta"] == 0.9
