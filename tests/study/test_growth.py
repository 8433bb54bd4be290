import pytest
import xarray as xr
from helpers import SMALL, assert_same_results, execute_inline, files_of, run_inline

from mppilab.study import InputError, load_results, status, verify
from mppilab.study.spec.load import load_study
from mppilab.study.store.growth import grown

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
    store = run_inline(first, tmp_path / "grown")
    assert execute_inline(load_study(then), store) == computed
    fresh = run_inline(then, tmp_path / "fresh")
    assert_same_results(store, fresh)
    xr.testing.assert_equal(xr.open_zarr(store), xr.open_zarr(fresh))
    assert len(files_of(store)) == len(files_of(fresh))
    assert verify(store).empty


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


@pytest.mark.slow
def test_systems_with_different_metrics_share_a_store(tmp_path):
    both = {**swept(environment=["uav", "pendulum"]), "controller": {"horizon": 2, "rollouts": 8}}
    store = run_inline({**both, "sweep": {}}, tmp_path / "grown")
    assert execute_inline(load_study(both), store) == 12
    assert verify(store).empty
    assert list(load_results(store).peak_speed.count("trial")) == [0, 12]
    assert_same_results(store, run_inline(both, tmp_path / "fresh"))


MOODS = {"a": {"controller.temperature": 1}, "z": {"controller.temperature": 2}}


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        (swept(controller=["mppi"]), {**swept(controller=["cem"]), "controller": {"rollouts": 8}}, "stored 128, now 8"),
        (swept(environment=["uav"]), {**swept(environment=["ugv"]), "environment": {}}, "stored 60, now 500"),
        (
            swept(seed=[0], mood=MOODS),
            swept(seed=[1], mood=MOODS | {"z": {"controller.temperature": 9}}),
            "stored 2, now 9",
        ),
        (
            swept(controller=["mppi", "cem"], seed=[0]),
            {**swept(controller=["cem", "mppi"], seed=[1]), "controller.temperature": 5},
            "now 5",
        ),
        (swept(mood=MOODS), swept(temper=MOODS), "Keep it as mood"),
    ],
)
def test_a_change_is_refused_also_where_no_point_is_shared(first, then, message):
    with pytest.raises(InputError, match=message):
        grown(load_study(first), load_study(then))


@pytest.mark.parametrize(
    ("first", "then", "points"),
    [
        (swept(environment=["uav"]), swept(environment=["ugv", "drone"]), 3),
        (swept(controller=["mppi"], seed=[0]), swept(controller=["cem"], seed=[1]), 2),
        (swept(seed=[0]), swept(seed=[1], environment__grid=[5, 10]), 3),
        (swept(seed=[0]), swept(seed=[1], mood=MOODS), 3),
        (swept(), swept(plant__parameters__dt=[0.1, 0.15]), 2),
    ],
)
def test_ordinary_growth_is_accepted(first, then, points):
    assert len(grown(load_study(first), load_study(then)).study.points) == points


def test_a_short_run_keeps_the_stored_stopping_rule(tmp_path):
    store = run_inline({**SMALL, "trials": 3000, "precision": {"metric": "goal_rate", "half_width": 0.2}}, tmp_path)
    assert status(run_inline(SMALL, store)).values.tolist() == [["adaptive", 128, 0], ["fixed", 128, 0]]
