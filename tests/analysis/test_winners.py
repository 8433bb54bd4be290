"""Verdicts that once named a false winner, on results whose truth is known."""

import re

import numpy as np
import pytest
from helpers import made_up, run_inline
from scipy import stats
from verdict_coverage import GAINS, RACE

from mppilab.analysis import compare, rank, render, report, table
from mppilab.analysis.stats.means import TOO_SKEWED, Interval, notes
from mppilab.analysis.stats.repeats import over_repeats
from mppilab.study import InputError, load_results

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")

TIME = {"metrics": ["time_if_goal"], "margin": 0.01, "direction": "min"}


def text_of_report(store, folder, **options):
    report(store, folder / "page.html", paths=False, **options)
    return " ".join(re.sub("<[^>]*>", " ", (folder / "page.html").read_text()).split())


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    tune = {"metric": "time", "direction": "min", "budget": 32, "over": {"controller.gain": [0.3, 0.5, 1.1, 1.6, 1.4]}}
    sweep = {"twin": {"a": {}, "b": {"controller.luck": 1.0}}, "seed": [0, 1, 2, 3, 4, 5]}
    return run_inline(RACE | {"trials": 2000, "tune": tune, "sweep": sweep}, tmp_path_factory.mktemp("twins") / "s")


def test_pooled_over_seeds_the_search_is_the_unit(twins):
    means = load_results(twins).time.astype(float).mean("trial")
    a, b = means.sel(twin="a").values, means.sel(twin="b").values
    expected = stats.ttest_rel(b, a)
    (row,) = compare(twins, "twin", "a", metrics=["time"], pool="seed").itertuples()
    assert (row.low, row.high, row.p_value) == pytest.approx((*expected.confidence_interval(), expected.pvalue))
    assert row.method == "t over 6 searches" and np.isnan(row.trials_needed) and "one search" not in row.note
    own = table(twins, metrics=["time", "time_q90"], pool="seed")
    assert (own.low[0], own.high[0]) == pytest.approx(stats.ttest_1samp(a, 0).confidence_interval())
    assert set(own.method) == {"t over 6 searches"}
    ranking = rank(twins, "twin", "time", pool="seed")
    assert ranking.could_be_best.all() and ranking.gap_high.max() == pytest.approx(max(-row.low, row.high))


def test_one_search_says_what_it_judges(twins, tmp_path):
    for frame in (compare(twins, "twin", "a", metrics=["time"]), rank(twins, "twin", "time")):
        assert frame.note.str.contains("judges the chosen values and not the controllers.*--pool seed").all()
    assert "rests on one search" in text_of_report(twins, tmp_path, where={"seed": 0})
    pooled = text_of_report(twins, tmp_path)
    assert "t over 6 searches" in pooled and "one search" not in pooled and "do not show which is better" in pooled


def test_searches_that_agree_by_chance_are_no_surer_than_their_trials():
    of_trials = Interval(1.0, 0.99, 1.0, 300, "Wilson")
    assert over_repeats(np.ones(3), of_trials, 0.95, "searches")[:3] == pytest.approx(of_trials[:3])


def test_a_burn_in_is_shared_like_a_search(tmp_path):
    def results(beta, seed):
        return {"arrived": np.ones(50, bool), "final_error": beta * seed + np.arange(50) / 1000}

    spec = {"trials": 50, "estimator.visits": "burn_in", "sweep": {"estimator.beta": [0.1, 0.2], "seed": [0, 1, 2]}}
    store = made_up(spec, tmp_path / "store", results)
    (row,) = compare(store, "beta", 0.1, metrics=["final_error"], pool="seed").itertuples()
    assert row.method == "t over 3 burn-ins" and row.low < 0 < row.high
    assert compare(store, "beta", 0.1, metrics=["final_error"]).note.str.contains("one burn-in").all()


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    drivers = {
        "good": {},
        "slow": {"controller": {"delay": 2.0, "reach": 0.25}},
        "reckless": {"controller": {"delay": -2.0, "reach": 0.25}},
        "quitter": {"controller": {"gives_up": 0.3, "luck": 1.0}},
        "hopeless": {"controller": {"delay": -2.0, "reach": 0.0}},
    }
    tasks = {"long": {"environment.length": 80.0}, "short": {"environment.hardness": 0.0}}
    spec = RACE | {"trials": 1000, "sweep": {"task": tasks, "driver": drivers}}
    return run_inline(spec, tmp_path_factory.mktemp("race") / "store")


@pytest.mark.parametrize("options", [{"where": {"task": "long"}}, {"pool": "task"}])
def test_failing_the_hard_trials_wins_nothing(race, options):
    verdicts = compare(race, "driver", "good", **TIME, **options).set_index("driver")
    assert list(verdicts.verdict) == ["worse", "undecided", "undecided", "undecided"]
    assert verdicts.estimate["slow"] == pytest.approx(2, abs=1e-3) and verdicts.high["quitter"] < 0
    assert re.search(r"quitter fails in \d.*% of the trials and good in 0%", verdicts.note["quitter"])
    ranking = rank(race, "driver", "time_if_goal", direction="min", **options).set_index("driver")
    assert ranking.index[0] == "good"
    assert set(ranking.index[ranking.could_be_best]) == {"good", "reckless", "quitter"}
    assert ranking.gap["slow"] == pytest.approx(2, abs=1e-3)


def test_pooling_weighs_labels_equally_and_drops_none(race):
    apart = table(race, metrics=["time_if_goal"]).groupby("driver", sort=False).estimate.mean(skipna=False)
    pooled = table(race, metrics=["time_if_goal"], pool="task")
    assert list(pooled.estimate) == pytest.approx(list(apart), nan_ok=True)
    assert "no trial counts at 1 of the 2 pooled labels" in pooled.note.iloc[-1]


def test_a_sole_survivor_is_the_best_in_the_table_and_the_report(race, tmp_path):
    where = {"task": "long", "driver": ["good", "slow"]}
    shown = render(rank(race, "driver", "time_if_goal", direction="min", where=where), "markdown")
    assert re.search(r"good .*\| yes \|\n.*slow .*\| no \|", shown)
    page = text_of_report(race, tmp_path, metrics=["time_if_goal"], where=where)
    assert "is higher for slow than for good, a difference of 2" in page


def test_never_crashing_could_be_the_best_of_crashes(race):
    ranking = rank(race, "driver", "time_if_collision", direction="min", where={"task": "long"})
    assert (ranking.driver[0], ranking.could_be_best[0]) == ("good", True)


def test_a_few_lucky_failures_or_a_divergence_win_nothing(tmp_path):
    trial = np.arange(200)

    def results(covariance):
        """`adaptive` skips the four trials that would spoil its lead, and `oracle` diverges in place of crashing."""
        steps = 100 + np.where(covariance == "adaptive", trial % 7 - 3 - 30 * (trial < 8), 0)
        outcome = {"adaptive": 1 * (trial >= 195), "fixed": 0 * trial, "oracle": 3 * (trial < 100)}[covariance]
        return {"arrived": outcome == 0, "outcome": outcome, "steps": steps}

    spec = {"trials": 200, "sweep": {"controller.covariance": ["fixed", "adaptive", "oracle"]}}
    store = made_up(spec, tmp_path / "store", results)
    options = {"metrics": ["steps_if_goal"], "margin": 0.01, "where": ["covariance=adaptive"]}
    (row,) = compare(store, "covariance", "fixed", **options).itertuples()
    assert row.p_value < 0.05 and row.verdict == "undecided"
    assert compare(store, "covariance", "fixed", metrics=["collision_rate"], margin=0.1).verdict[1] == "undecided"


def test_rank_and_verdicts_follow_the_direction_of_tuning(tmp_path):
    tune = {"metric": "collision_rate", "direction": "max", "budget": 64}
    stress = {name: {"tune.over.controller.reach": [low, 0.9]} for name, low in (("mild", 0.7), ("harsh", 0.2))}
    store = run_inline(RACE | {"trials": 300, "tune": tune, "sweep": {"stress": stress}}, tmp_path / "store")
    assert list(rank(store, "stress", "collision_rate").stress) == ["harsh", "mild"]
    assert list(rank(store, "stress", "collision_rate", direction="min").stress) == ["mild", "harsh"]
    assert compare(store, "stress", "mild", metrics=["collision_rate"], margin=0.03).verdict[0] == "better"
    with pytest.raises(InputError, match=r"cannot differ by more than 1.*write 0\.03"):
        compare(store, "stress", "mild", metrics=["collision_rate"], margin=3)


def test_tuning_a_weight_of_the_cost_leaves_the_score_alone(tmp_path):
    tune = {"metric": "mean_cost", "budget": 64, "over": {"environment.weight": [0.01, 0.1], **GAINS}}
    store = run_inline(RACE | {"trials": 500, "tune": tune}, tmp_path / "store")
    assert table(store, metrics=["mean_cost"]).estimate[0] > 1.8  # 1 + the noise's variance, at the spec's weight


def test_steps_of_different_lengths_are_not_compared(tmp_path):
    def results(dt):
        return {"arrived": np.ones(40, bool), "steps": (4 + np.arange(40) % 2) / dt + 0.5}

    store = made_up({"trials": 40, "sweep": {"environment.dt": [0.2, 0.05]}}, tmp_path / "store", results)
    for refused in (
        lambda: compare(store, "dt", 0.2, metrics=["steps_if_goal"]),
        lambda: rank(store, "dt", "steps_if_goal"),
        lambda: table(store, metrics=["steps_if_goal"], pool="dt"),
    ):
        with pytest.raises(InputError, match=r"differ in length\. Use seconds_if_goal"):
            refused()
    assert compare(store, "dt", 0.2, metrics=["all"]).set_index("metric").estimate["seconds"] == pytest.approx(0)
    assert table(store, metrics=["time_to_goal"]).note.str.contains("see time_to_goal_seconds").all()
    assert "time in seconds" in text_of_report(store, tmp_path, metrics=["steps"])


def test_no_note_appears_twice():
    assert notes(notes("a", TOO_SKEWED), "b; may cover too little", notes(TOO_SKEWED, "c"), "a") == (
        f"a; {TOO_SKEWED}; b; may cover too little; c"
    )


def test_a_task_with_no_goal_shows_what_it_has(tmp_path):
    def results(environment, covariance):
        return {"arrived": np.full(9, environment == "uav"), "outcome": 2 * (environment != "uav")}

    sweep = {"environment": ["quadrotor", "uav"], "controller.covariance": ["fixed", "oracle"]}
    store = made_up({"trials": 9, "sweep": sweep}, tmp_path / "store", results)
    for frame in (table(store), compare(store, "covariance", "fixed")):
        shown = frame.groupby("environment").metric.agg(set)
        assert {"goal_rate", "timeout_rate", "terminal_cost"} <= shown["uav"] - shown["quadrotor"]
        assert "tracking_error" in shown["quadrotor"] - shown["uav"]
    assert rank(store, "covariance", where={"environment": "quadrotor"}).metric[0] == "tracking_error"
