import pytest
import xarray as xr
from helpers import SMALL, assert_same_results, execute_inline, files_of, run_inline

from mppilab.study import InputError, load_results, status, verify
from mppilab.study.spec.load import load_study

COVARIANCES = SMALL["sweep"]


def swept(**axes):
    return {**SMALL, "sweep": {key.replace("__", "."): values for key, values in axes.items()}}


@pytest.mark.parametrize(
    ("first", "then", "computed"),
    [
        (SMALL, {**SMALL, "trials": 15}, 6),
        ({**SMALL, "trials": 260}, {**SMALL, "trials": 520}, 520),
        (SMALL, {**SMALL, "trials": 270}, 516),
        (swept(estimator__k0=[70, 90]), swept(estimator__k0=[65, 70, 80, 90, 100.5]), 36),
        (SMALL, swept(controller__temperature=[0.5, 1], **COVARIANCES), 24),
        (SMALL, swept(**COVARIANCES, environment=["ugv", "uav"]), 24),
        (swept(), swept(seed=[5, 0]), 12),
        (SMALL, swept(**COVARIANCES, mood={"hot": {"controller.temperature": 2}, "usual": {}}), 24),
        (
            swept(environment__noise__scale=[1, 2]),
            swept(environment__noise__scale=[1, 2], controller__exploration__scale=[1]),
            0,
        ),
    ],
)
def test_a_grown_store_equals_a_fresh_one_and_recomputes_nothing(tmp_path, first, then, computed):
    grown = run_inline(first, tmp_path / "grown")
    assert execute_inline(load_study(then), grown) == computed
    fresh = run_inline(then, tmp_path / "fresh")
    assert_same_results(grown, fresh)
    xr.testing.assert_equal(xr.open_zarr(grown), xr.open_zarr(fresh))
    assert len(files_of(grown)) == len(files_of(fresh))
    assert verify(grown).empty


@pytest.mark.parametrize(
    "spec",
    [
        {**SMALL, "trials": 5},
        swept(controller__covariance=["fixed"]),
        swept(controller__covariance=["fixed", "ADAPTIVE"]),
        {**swept(), "controller": {"covariance": "fixed"}},
        {**SMALL, "seed": 0.0, "controller": {"temperature": 1, "rollouts": "128"}, "route": {"dwell": 5}},
    ],
)
def test_asking_for_less_or_the_same_changes_no_byte(tmp_path, spec):
    store = run_inline(SMALL, tmp_path / "store")
    before = files_of(store)
    assert execute_inline(load_study(spec), store) == 0
    assert files_of(store) == before


def test_only_what_was_asked_for_is_wanted(tmp_path):
    store = run_inline(SMALL, tmp_path / "store")
    run_inline(swept(controller__covariance=["oracle"]), store, trials=20)
    assert status(store).values.tolist() == [["adaptive", 12, 0], ["fixed", 12, 0], ["oracle", 20, 0]]
    assert int(load_results(store).done.sum()) == 44


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {**SMALL, "seed": 1, "controller": {"temperature": 2}},
            "temperature: stored 1, now 2\n  seed: stored 0, now 1",
        ),
        ({**SMALL, "environment": {"base": "ugv", "max_steps": 60}}, "environment.base: stored uav, now ugv\nUndo"),
        ({**SMALL, "protocol": "learning"}, "protocol: stored episode, now learning"),
        (swept(controller__temperature=[2, 3], **COVARIANCES), "temperature: stored 1, now 2\nAdd the stored setting"),
        ({**swept(controller__covariance=["oracle"]), "seed": 4}, "seed: stored 0, now 4"),
        ({**swept(), "controller": {"covariance": "oracle"}}, "covariance: stored adaptive, now oracle\nKeep the axis"),
    ],
)
def test_a_change_of_meaning_is_refused_and_changes_no_byte(tmp_path, spec, message):
    store = run_inline(SMALL, tmp_path / "store")
    before = files_of(store)
    with pytest.raises(InputError, match=message):
        run_inline(spec, store)
    assert files_of(store) == before


def test_a_named_case_cannot_be_redefined(tmp_path):
    store = run_inline(swept(mood={"hot": {"controller.temperature": 2}}), tmp_path / "store")
    with pytest.raises(InputError, match="temperature: stored 2, now 3"):
        run_inline(swept(mood={"hot": {"controller.temperature": 3}}), store)
