"""One catalogue serves every command, so a name means the same in each."""

import numpy as np
import pytest
from helpers import run_inline
from interval_coverage import stopping_rule

from mppilab.analysis import candidates, compare, table
from mppilab.study import InputError, load_results, status
from mppilab.study.kinds.registry import catalogue_of
from mppilab.study.spec.load import load_study

TOY = """
import jax.numpy as jnp
from mppilab.control import Controller, Decision, Metric, Random, System

def build(world: Random):
    "It walks to 1 at the speed that it is told, and falls at once in 3 trials of 10."
    luck = world.uniform("luck")
    return System(
        dynamics=lambda x, u: x + u, cost=lambda x, u: x[0] ** 2, disturbance=[[1e-6]], start=[0.0], dt=0.5,
        control_limits=[5.0], max_steps=20, collides=lambda x: (luck < 0.3) & (x[0] > 0), at_goal=lambda x: x[0] > 1,
        metrics={"wait": Metric(lambda x, u: 4 * u[0], "last", "step")},
    )

def walker(system, speed=0.3):
    return Controller(lambda: (), lambda memory, x, covariance, noise: Decision(jnp.ones(1) * speed, memory))
"""
SUFFIXES = ("", "_median", "_q90", "_std", "_cvar90", "_seconds", "_if_goal")


@pytest.fixture
def walk(tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text(TOY)
    monkeypatch.chdir(tmp_path)
    return {"environment": "toy.py", "controller": {"kind": "toy.py:walker", "covariance": "fixed"}}


def is_taken(attempt):
    try:
        attempt()
    except InputError:
        return False
    return True


@pytest.mark.parametrize("protocol", ["episode", "calibration", "learning"])
def test_tune_and_precision_take_what_tables_do(protocol):
    catalogue = catalogue_of(load_study({"protocol": protocol}))
    of_mean_curves = {"crossover", "crossover_mean", "crossover_max"}
    bases = [*catalogue.bases, "seconds", "nothing"]
    # Each base with one suffix, in turn: all pairs would take a minute.
    for name in (*bases, *(base + SUFFIXES[1 + i % 6] for i, base in enumerate(bases))):
        tune = {"metric": name, "direction": "min", "over": {"estimator.beta": [0, 0.001]}}
        wanted = (
            is_taken(lambda name=name: catalogue.find(name)) and name.removesuffix("_seconds") not in of_mean_curves
        )
        for keys in ({"tune": tune}, {"precision": {"metric": name, "half_width": 1}}):
            assert is_taken(lambda keys=keys: load_study({"protocol": protocol, **keys})) == wanted, keys


def test_a_users_steps_are_tuned_in_the_seconds_that_a_table_gives(walk):
    tune = {"metric": "wait_seconds", "direction": "min", "budget": 32, "over": {"controller.speed": [0.25, 0.5]}}
    store = run_inline(walk | {"trials": 4, "tune": tune}, "store")
    np.testing.assert_allclose(sorted(candidates(store).estimate), [0.5, 1.0])
    found = table(store, metrics=["wait_seconds"])
    assert (found.estimate[0], found.attrs["units"]) == (0.5, {"wait_seconds": "s"})


@pytest.mark.filterwarnings("ignore:.*(condition fails|did not tell)")
@pytest.mark.parametrize(("metric", "best"), [("initial_error", 0.6), ("crossing_rate", 0.6)])
def test_a_calibration_is_tuned_for_the_metrics_of_its_curves(tmp_path, metric, best):
    """The nearer start is nearer throughout."""
    tune = {"metric": metric, "budget": 32, "over": {"estimator.initial_std": [0.6, 3]}}
    spec = {"protocol": "calibration", "trials": 2, "tune": tune, "route": {"dwell": 2, "passes": 1}}
    spec |= {"environment.noise": 0.5, "estimator": {"alpha0": 10, "k0": 100}, "controller.fixed_std": 1.5}
    tried = candidates(run_inline(spec, tmp_path / "store"))
    assert tried.estimate.nunique() == 2
    assert list(tried[tried.chosen]["estimator.initial_std"]) == [best]


def test_a_calibration_stops_on_its_diverged_rate(tmp_path):
    precision = {"metric": "diverged_rate", "half_width": 0.02}
    spec = {"protocol": "calibration", "route": {"dwell": 2, "passes": 1}, "precision": precision}
    assert status(run_inline(spec, tmp_path / "store")).values.tolist() == [[128, 0]]


def test_a_metric_that_leaves_trials_out_waits_for_enough_values():
    values = np.where(np.arange(5000) % 2, np.nan, np.random.default_rng(0).normal(size=5000))
    count, is_final = stopping_rule("steps_if_goal", 1).trials_wanted(5000, values)
    assert is_final and 1200 <= count < 1500


def test_a_time_is_compared_with_its_failures_as_the_slowest(walk):
    store = run_inline(walk | {"trials": 200, "sweep": {"controller.speed": [0.3, 0.04]}}, "store")
    assert not (load_results(store).outcome.sel(speed=0.04) == 0).any()
    plain, median = compare(store, "speed", 0.3, metrics=["time_to_goal", "time_to_goal_median"]).itertuples()
    assert (plain.n, plain.estimate, plain.high) == (median.n, median.estimate, median.high) == (200, 20 - 4, np.inf)
