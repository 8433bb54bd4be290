from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same_results, execute_inline, mppilab, run_inline
from interval_coverage import stopping_rule

from mppilab.analysis import rate_interval, table
from mppilab.analysis.estimate_notes import precision_shortfalls
from mppilab.study import MppilabWarning, load_results, status
from mppilab.study.description import Precision
from mppilab.study.spec.load import load_study
from mppilab.study.store.formats.version_1_stopping import stops_at
from mppilab.study.store.results import reading
from mppilab.study.store.stops import looks
from mppilab.workers.runner import stored_study

SPEC = {
    "trials": 5000,
    "precision": {"metric": "goal_rate", "half_width": 0.04},
    "sweep": {"controller.covariance": ["adaptive", "fixed"], "environment.max_steps": [10, 500]},
}
STUCK_AT_TIMES = """
import jax.numpy as jnp
from mppilab.control import Controller, Decision, Random, System

def build(random: Random):
    top = jnp.where(random.uniform("stuck") < 0.016, 1000, random.uniform("floor", 39, 50))
    return System(dynamics=lambda x, u: x + 1, cost=lambda x, u: x[0], start=[0], control_limits=[1],
                  disturbance=[[1]], noise={"std": 0}, at_goal=lambda x: x[0] > top, max_steps=500)

def idle(system):
    return Controller(lambda: (), lambda memory, x, covariance, noise: Decision(jnp.zeros(1), memory))
"""
FROZEN_SAMPLES = {
    "goal_rate": [[1] * hits + [0] * (128 - hits) for hits in (0, 1, 2, 40, 127)],
    "terminal_cost": [[100] * 128, [100] * 2 + [-100] * 126, [100] * 30 + [0] * 8 + [-100] * 90],
    "steps": [range(128), [*range(150), np.nan]],
}
FROZEN_HALF_WIDTHS = {
    "goal_rate": [0.0145685, 0.0213016, 0.0259111, 0.0793079, 0.0213016],
    "terminal_cost": [3.502079, 5.7990117, 14.6063128],
    "steps": [6.4879937, 7.0095104],
}


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    return run_inline(SPEC, tmp_path_factory.mktemp("precision") / "store")


def test_each_point_stops_at_its_first_precise_look(stopped):
    progress, goals = status(stopped), (load_results(stopped).outcome == 0).values.reshape(4, -1)
    for done, reached in zip(progress.done, goals, strict=True):
        assert done == next(n for n in looks(5000) if rate_interval(reached[:n].sum(), n).half_width <= 0.04)
    assert progress.done.nunique() > 1
    assert not progress.missing.any()
    rows = table(stopped, metrics=["goal_rate"])
    assert ((rows.high - rows.low) / 2 <= 0.04).all()


def test_where_a_point_stops_does_not_depend_on_interruptions(stopped, tmp_path):
    looser = {**SPEC, "precision": {"metric": "goal_rate", "half_width": 0.06}}
    store = run_inline(looser, run_inline(SPEC, tmp_path / "store", trials=77))
    run_inline(SPEC, store)
    assert_same_results(store, stopped)
    (store / "outcome" / sorted(path.name for path in (store / "outcome").glob("c.*"))[0]).unlink()
    with pytest.warns(MppilabWarning):
        execute_inline(stored_study(store, None, False), store)
    assert_same_results(store, stopped)
    assert execute_inline(load_study(SPEC), store) == 0


def test_the_cap_holds_and_a_mean_can_be_the_metric(tmp_path):
    spec = {"trials": 300, "precision": {"metric": "steps", "half_width": 1e-3}}
    with pytest.warns(MppilabWarning, match="1 point reached the cap"):
        assert np.all(status(run_inline(spec, tmp_path / "store")).values == [[300, 0]])
    assert "reached the cap before steps was known to ±0.001" in table(tmp_path / "store").note[0]
    assert "1 point reached the cap" in mppilab("status", tmp_path / "store").stderr


def test_only_the_points_that_fall_short_are_named(stopped, tmp_path):
    assert reading(stopped, precision_shortfalls) == []
    (sentence,) = reading(run_inline(SPEC, tmp_path / "store", trials=130), precision_shortfalls)
    assert sentence.startswith("2 points reached the cap")
    assert (sentence.count("max_steps=500"), sentence.count("max_steps=10")) == (2, 0)


def test_a_mean_does_not_stop_on_trials_that_missed_its_timeouts(tmp_path):
    """With this seed the first 128 trials all end near step 45. Of all trials, 1.6% time out at step 500."""
    (tmp_path / "lift.py").write_text(STUCK_AT_TIMES)
    spec = {"seed": 13, "environment": str(tmp_path / "lift.py"), "controller": f"{tmp_path / 'lift.py'}:idle"}
    spec |= {"trials": 4000, "precision": {"metric": "steps", "half_width": 3}}
    store = run_inline(spec, tmp_path / "store", trials=128)
    assert "rule out a rare episode" in table(store, metrics=["steps"]).note[0]
    row = table(run_inline(spec, store), metrics=["steps"]).iloc[0]
    assert row.low < 52.3 < row.high < row.low + 6
    assert 600 < row.n < 4000


def test_a_mean_waits_for_what_its_bounds_leave_open():
    """An unmet timeout may be as common as 3 in n, and lies 455 steps off."""
    calm = np.random.default_rng(0).normal(45, 5, 5000)
    bounded = stopping_rule("steps", 1, (0, 500))
    assert replace(bounded, precision=Precision("steps", 1, rule=1)).trials_wanted(5000, calm) == (128, True)
    assert stopping_rule("steps", 1).trials_wanted(5000, calm) == (600, True)
    assert 3 * 455 < bounded.trials_wanted(5000, calm)[0] < 1.25 * 3 * 455


def test_a_stopped_mean_without_bounds_says_what_it_cannot_rule_out(tmp_path):
    spec = {"trials": 700, "environment": {"max_steps": 10}, "precision": {"metric": "path_length", "half_width": 9}}
    row = table(run_inline(spec, tmp_path / "store"), metrics=["path_length"]).iloc[0]
    assert (row.n, "as rare as 1 in 200" in row.note) == (600, True)


@pytest.mark.parametrize("metric", ["goal_rate", "terminal_cost", "steps"])
def test_the_frozen_rule_stops_where_the_released_intervals_are_narrow_enough(metric):
    """The half-widths are those that version 0.1.0 printed for these samples."""
    for values, half_width in zip(FROZEN_SAMPLES[metric], FROZEN_HALF_WIDTHS[metric], strict=True):
        assert stops_at(Precision(metric, half_width * 1.0001), np.array(values))
        assert not stops_at(Precision(metric, half_width * 0.9999), np.array(values))
    assert not stops_at(Precision("steps", 1e9), np.array([0.0] * 127 + [1]))
