"""Numbers that would mislead without their notes."""

from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, run_inline
from scipy import stats

from mppilab.analysis import compare, plot, report, table
from mppilab.analysis.reporting.findings import extremes
from mppilab.analysis.stats.means import mean_interval
from mppilab.study import InputError, load_results


def one(frame):
    (row,) = frame.itertuples()
    return row


def page_of(store, tmp_path, **options):
    report(store, tmp_path / "report.html", paths=False, **options)
    return unescape((tmp_path / "report.html").read_text())


def test_a_metric_given_an_outcome_is_paired_where_both_have_it(demo_store):
    stored = load_results(demo_store).sel(environment="uav", covariance=["adaptive", "fixed"])
    steps, arrived = stored.steps.values, stored.outcome.values == 0
    where, both = {"environment": "uav", "covariance": "adaptive"}, arrived.all(axis=0)
    metrics = ["steps", "steps_if_goal", "seconds_if_goal", "goal_rate"]
    every, like, seconds, rate = compare(demo_store, "covariance", "fixed", metrics=metrics, where=where).itertuples()
    assert like.high < 0 < every.low
    assert "outcomes differ" in every.note and "see steps_if_goal" in every.note and not rate.note
    expected = stats.ttest_rel(*steps[:, both]).confidence_interval()
    assert (like.low, like.high, like.n) == pytest.approx((*expected, both.sum()))
    assert (seconds.low, seconds.high) == pytest.approx(0.1 * np.array(expected))
    metrics = ["steps_median_if_goal", "steps_if_goal_median", "path_length_if_collision", "steps"]
    rows = table(demo_store, metrics=metrics, where=where)
    median = np.quantile(steps[0, arrived[0]], 0.5, method="inverted_cdf")
    crashed = stored.path_length.values[0, stored.outcome.values[0] == 1].mean()
    assert list(rows.estimate[:3]) == pytest.approx([median, median, crashed])
    assert ["crashes" in note for note in rows.note] == [False, False, False, True]


@pytest.mark.slow
def test_seconds_follow_each_points_own_step(tmp_path):
    spec = {"trials": 4, "environment": {"max_steps": 5}, "sweep": {"environment.dt": [0.1, 0.05]}}
    store = run_inline(spec, tmp_path / "store")
    assert list(table(store, metrics=["time_to_goal_seconds"]).censored_at) == [0.5, 0.25]
    row = one(compare(store, "dt", 0.1, metrics=["seconds"]))
    assert row.estimate == pytest.approx(-0.25)
    assert "outcomes differ" not in row.note and "dt differs" not in row.note
    drifting = run_inline({**spec, "sweep": {}, "plant": {"parameters": {"dt": 0.2}}}, tmp_path / "drifting")
    assert "the plant's dt differs" in one(table(drifting, metrics=["seconds"])).note


def test_a_learning_trial_is_the_mean_of_its_episodes_with_the_outcome(tmp_path):
    spec = {"protocol": "learning", "trials": 12, "learning": {"episodes": 4}, "environment": {"max_steps": 60}}
    stored = load_results(store := run_inline(spec, tmp_path / "store"))
    means = stored.steps.where(stored.outcome == 1).mean("episode").dropna("trial")
    row = one(table(store, metrics=["steps_if_collision"]))
    assert (row.estimate, row.n) == (pytest.approx(float(means.mean())), means.size)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("steps_q0.9", r"Did you mean steps_q90\? For 0.9%, write steps_q00.9"),
        ("steps_cvar0.95_if_goal", "Did you mean steps_cvar95_if_goal"),
        ("steps_if_gaol", "Did you mean 'goal'"),
        ("path_length_seconds", "not counted in steps"),
        ("steps_std_std", "no metric"),
    ],
)
def test_a_wrong_suffix_is_named(demo_store, name, message):
    with pytest.raises(InputError, match=message):
        table(demo_store, metrics=[name])


def test_a_thin_tail_warns_in_compare_as_in_table(demo_store):
    assert compare(demo_store, "covariance", "fixed", metrics=["steps_cvar99"]).note.str.contains("too few").all()


@pytest.mark.slow
def test_the_same_trials_recorded_at_other_strides_do_not_differ(tmp_path):
    spec = {"protocol": "calibration", "trials": 30, "sweep": {"record.every": [1, 10, 100]}}
    rows = compare(run_inline(spec, tmp_path / "store"), "every", 1, metrics=["crossover", "trial_crossover"])
    assert rows[["estimate", "high", "p_value"]].values.tolist() == [[0, 9, 1]] * 2 + [[0, 99, 1]] * 2


def test_the_reduction_factor_inverts_the_final_errors_interval(calibration_store):
    rows = table(
        calibration_store, metrics=["initial_error", "final_error", "reduction_factor"], where=["environment=uav"]
    )
    initial, final, factor = rows.itertuples()
    assert (factor.low, factor.high) == pytest.approx(initial.estimate / np.array([final.high, final.low]), rel=1e-5)


def test_the_extremes_of_like_points_are_no_finding():
    generator, found = np.random.default_rng(0), []
    for shift in [0] * 20 + [1]:
        samples = generator.normal(size=(50, 100)) + shift * (np.arange(50) == 7)[:, None]
        intervals = pd.DataFrame([mean_interval(each, 1 - 0.05 / 50) for each in samples])
        frame = pd.concat([pd.DataFrame({"seed": range(50), "metric": "cost"}), intervals], axis=1)
        found.append(extremes(frame, "cost")[0])
    assert all(sentence.startswith("No point stands out") for sentence in found[:-1])
    assert "at seed = 7" in found[-1]


def test_a_report_over_seeds_finds_nothing_and_flags_uniform_weights(tmp_path):
    spec = {**SMALL, "trials": 40, "controller": {"temperature": 1e6}, "sweep": {"seed": list(range(12))}}
    store = run_inline(spec, tmp_path / "store")
    page = page_of(store, tmp_path, metrics=["tracking_error"])
    assert "No point stands out" in page and "nearly uniform" in page and "trials would settle it" not in page
    assert compare(store, "seed", 0, metrics=["tracking_error"]).trials_needed.isna().all()


def test_sentences_and_figures_keep_their_rows_notes(demo_store, tmp_path):
    sentences = [
        line
        for line in page_of(demo_store, tmp_path, metrics=["steps"]).split("<li>")
        if "a difference of" in line.partition("</li>")[0]
    ]
    assert len(sentences) == 4
    assert all("see steps_if_goal" in each.partition("</li>")[0] for each in sentences)
    assert "steps_if_goal" in plot(demo_store, metric="steps").get_suptitle()
