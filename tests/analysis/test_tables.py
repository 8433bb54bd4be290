import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SMALL, run_inline
from markdown_it import MarkdownIt
from scipy import stats

from mppilab.analysis import compare, export, holm, rank, render, table, trials
from mppilab.analysis.text.rounding import with_interval
from mppilab.study import InputError, MppilabWarning
from mppilab.study.description import Axis
from mppilab.study.labels import short_labels
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.writer import writing

NASTY = ["=cmd|' /C calc'!A0", "a_b & 50% {x} $y$ #1 \\z", "<b>*bold*</b> [a](b)", "\x1b[31m" + "long " * 20]


@pytest.fixture(scope="module")
def nasty_store(tmp_path_factory):
    cases = {label: {"controller.temperature": i + 1} for i, label in enumerate(NASTY)}
    return run_inline({**SMALL, "sweep": {"case": cases}}, tmp_path_factory.mktemp("nasty") / "store")


def test_estimates_are_those_of_the_stored_trials(demo_store):
    stored = xr.open_zarr(demo_store).sel(environment="uav", covariance="adaptive")
    steps, arrived = stored.steps.values, stored.outcome.values == 0
    expected = {
        "terminal_cost": stored.terminal_cost.values.mean(),
        "terminal_cost_std": stored.terminal_cost.values.std(),
        "goal_rate": arrived.mean(),
        "steps_q90": np.sort(steps)[899],
        "steps_std": steps.std(ddof=1),
        "steps_cvar95": np.sort(steps)[-50:].mean(),
        "min_clearance_cvar10": np.sort(stored.min_clearance.values)[:100].mean(),
        "time_to_goal": np.sort(steps[arrived])[499],
        "time_to_goal_q90": np.inf,
        "time_to_goal_if_reached": steps[arrived].mean(),
    }
    rows = table(demo_store, metrics=list(expected), where=["environment=UAV", "covariance=adaptive"]).set_index(
        "metric"
    )
    assert rows.estimate.to_dict() == pytest.approx(expected, rel=1e-5)
    assert list(rows.n) == [1000] * 9 + [arrived.sum()]
    assert rows.note["time_to_goal_if_reached"].startswith("failed trials are left out")
    assert (rows.low <= rows.estimate).all()
    assert (rows.estimate <= rows.high).all()


def test_every_metric_of_every_protocol_has_an_estimate_and_a_comparison(demo_store, calibration_store, tmp_path):
    learning = {**SMALL, "protocol": "learning", "learning": {"episodes": 4}}
    for store, along, baseline in (
        (demo_store, "environment", "uav"),
        (calibration_store, "environment", "uav"),
        (run_inline(learning, tmp_path / "store"), "covariance", "fixed"),
    ):
        estimates = table(store, metrics=["all"])
        assert estimates.estimate.notna().all()
        assert (estimates.query("metric == 'terminal_cost'").eval("high - low") > 0).all()
        assert estimates.method.str.len().all()
        differences = compare(store, along, baseline, metrics=["all"])
        assert set(differences.metric) == set(estimates.metric)
        assert max(map(len, (render(estimates) + "\n" + render(differences)).splitlines())) <= 80
        pd.testing.assert_frame_equal(estimates, table(store, metrics=["all"]))


def test_compare_pairs_the_trials(close_store):
    rows = compare(close_store, "covariance", "oracle", metrics=["goal_rate"], confidence=0.99)
    goals = xr.open_zarr(close_store).outcome.sel(environment="uav") == 0
    first, second = (goals.sel(covariance=label).values for label in ("adaptive", "oracle"))
    assert rows[["environment", "covariance"]].values.tolist() == [
        [a, b] for a in ("uav", "ugv") for b in ("adaptive", "fixed")
    ]
    assert rows.estimate[0] == pytest.approx(first.mean() - second.mean())
    assert rows.p_value[0] == pytest.approx(stats.binomtest(np.sum(first & ~second), np.sum(first != second)).pvalue)
    np.testing.assert_allclose(rows.p_adjusted, holm(rows.p_value))
    assert list(rows.trials_needed > 1000) == list(rows.p_adjusted > 0.01) == [True, False] * 2


def test_csv_and_json_are_tidy_and_exact(demo_store):
    frame = table(demo_store)
    text, records = render(frame, "csv"), json.loads(render(frame, "json"))
    assert text.splitlines()[0] == "environment,covariance,metric,n,estimate,low,high,method,note"
    assert (
        [float(row["low"]) for row in csv.DictReader(io.StringIO(text))]
        == [row["low"] for row in records]
        == list(frame.low)
    )
    header = render(compare(demo_store, "covariance", "fixed"), "csv").splitlines()[0]
    assert header.startswith("environment,covariance,metric,n,estimate,low,high,method,p_value,p_adjusted")


@pytest.mark.parametrize("format", ["text", "csv", "json", "markdown", "latex"])
def test_no_crossing_is_reported_as_beyond_the_horizon(calibration_store, format):
    text = render(table(calibration_store, metrics=["crossover_mean"], where={"environment": "ugv"}), format)
    assert (r"\textgreater{} 8600" if format == "latex" else "> 8600") in text
    assert "inf" not in text
    assert "nan" not in text.lower()


def test_labels_stay_text_in_every_format(nasty_store, tmp_path):
    frame = table(nasty_store, metrics=["goal_rate"])
    assert [row["case"] for row in json.loads(render(frame, "json"))] == [label.strip() for label in NASTY]
    assert next(csv.DictReader(io.StringIO(render(frame, "csv"))))["case"] == "'" + NASTY[0]
    export(nasty_store, tmp_path / "trials.csv")
    assert pd.read_csv(tmp_path / "trials.csv")["case"][0] == "'" + NASTY[0]
    assert r"a\_b \& 50\% \{x\} \$y\$ \#1 \textbackslash{}z" in render(frame, "latex")
    page = MarkdownIt().enable("table").render(render(frame, "markdown"))
    assert "<td>=cmd|' /C calc'!A0</td>" in page
    assert "<td>&lt;b&gt;*bold*&lt;/b&gt; [a](b)</td>" in page
    assert "\x1b" not in render(frame)
    assert max(map(len, render(frame).splitlines())) <= 80


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.7273, 0.6991, 0.7539), "0.727 [0.699, 0.754]"),
        ((-45.46, -50.9, -39.7), "-45.5 [-50.9, -39.7]"),
        ((5161, 5138, np.inf, 8600), "5161 [5138, > 8600]"),
        ((1.234e-9, 1.1e-9, 1.4e-9), "1.23e-09 [1.10e-09, 1.40e-09]"),
        ((123456.7, 120000.2, 127000.9), "123500 [120000, 127000]"),
        ((np.nan,) * 3, "n/a"),
    ],
)
def test_numbers_are_rounded_to_their_interval(numbers, text):
    assert with_interval(*numbers) == text


def test_diverged_trials_are_counted_in_plain_sight(tmp_path):
    store = run_inline({"trials": 4, "environment": {"q_p": 1e36}}, tmp_path / "store")
    rows = table(store).set_index("metric")
    assert (rows.estimate["diverged_rate"], rows.estimate["terminal_cost"], rows.n["goal_rate"]) == (1, 100, 4)
    assert "4 of 4 trials diverged" in render(table(store, metrics=["control_effort"]))


def test_a_store_without_trials_gives_empty_estimates(tmp_path):
    with writing(open_backend(tmp_path)) as writer:
        writer.prepare(load_study({"protocol": "calibration", "sweep": {"seed": [1, 2]}}))
    with pytest.warns(MppilabWarning, match="partial"):
        frames = table(tmp_path), compare(tmp_path, "seed", 1)
    for frame in frames:
        assert set(frame.n) == {0}
        assert "n/a" in render(frame)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_trials_export_whole(demo_store, tmp_path, suffix):
    export(demo_store, tmp_path / f"trials.{suffix}")
    found = getattr(pd, f"read_{suffix}")(tmp_path / f"trials.{suffix}")
    np.testing.assert_array_equal(
        found.path_length.astype("float32"), xr.open_zarr(demo_store).path_length.values.ravel()
    )
    assert list(found.columns) == list(trials(demo_store).columns)
    assert set(found.outcome) == {"goal", "collision", "timeout"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["gaol_rate"]}, "Did you mean 'goal_rate'"),
        ({"where": ["enviroment=uav"]}, "Did you mean 'environment'"),
        ({"where": ["covariance=fxed"]}, "Did you mean 'fixed'"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_a_wrong_option_is_named(demo_store, options, message):
    with pytest.raises(InputError, match=message):
        table(demo_store, **options)


def test_a_wide_comparison_keeps_its_columns_together(close_store):
    frame = compare(close_store, "covariance", "oracle", metrics=["terminal_cost"], margin=5)
    lines = render(frame).splitlines()
    assert max(map(len, lines)) <= 80
    assert lines[0].split() == ["covariance", "n", "terminal_cost", "verdict", "p", "Holm", "p", "needs"]
    assert lines[2] == "environment = uav:"
    assert (lines[3].split()[0], lines[3].split()[-1]) == ("adaptive", f"{frame.trials_needed[0]:.0f}")
    assert "needs" not in render(compare(close_store, "covariance", "fixed", metrics=["goal_rate"]))


@pytest.mark.parametrize(("command", "arguments", "last"), [(rank, (), "best"), (compare, ("oracle",), "needs")])
def test_long_labels_part_a_ranking_or_comparison_into_two_whole_tables(close_store, command, arguments, last):
    frame = command(close_store, "covariance", *arguments, where={"environment": "uav"})
    frame = frame[frame.metric == "terminal_cost"].replace("adaptive", "adaptive" * 5)
    text = render(frame)
    first, second, _ = (block.splitlines() for block in text.split("\n\n"))
    assert (first[0].split()[-1], second[0].split()[-1]) == ("terminal_cost", last)
    assert all(sum("adaptive" * 5 in line for line in part) == 1 for part in (first, second))
    assert max(map(len, text.splitlines())) <= 80


def test_a_plug_ins_label_is_short_unless_another_reads_alike():
    labels = ("mppi", "v.py:mppi", "../a.b/variants.py:log_mppi", "lab.puck:build", "a/x.py:f", "b/x.py:f")
    short = short_labels(Axis("controller", "controller", labels, ()))
    assert [short.get(each, each) for each in labels] == ["mppi", "mppi (v)", "log_mppi", "puck", *labels[-2:]]
    assert not short_labels(Axis("case", "case", labels, (), cases=True))
