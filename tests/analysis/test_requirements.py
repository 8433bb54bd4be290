"""`require`, on imported runs whose every value is chosen."""

import numpy as np
import pandas as pd
import pytest
from helpers import made_up, mppilab
from scipy import stats

from mppilab.analysis import render, require
from mppilab.study import InputError, import_results
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import set_marks
from mppilab.study.store.writer import writing

COUNTS = {(851, 0), (852, 0), (1439, 1), (1440, 1), (1969, 2), (1970, 2), (100, 5)}  # trials, and failures


def imported(folder, cases):
    """Unpaired runs. Each case has a mapping of columns."""
    frames = [pd.DataFrame(columns).assign(case=name) for name, columns in cases.items()]
    pd.concat(frames).to_csv(folder / "runs.csv", index=False)
    import_results(folder / "runs.csv", folder / "store", axes=["case"])
    return folder / "store"


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    cases = {f"{lost} of {size}": {"safe": np.arange(size) >= lost} for size, lost in COUNTS}
    return imported(tmp_path_factory.mktemp("counted"), cases)


def test_three_sigma_takes_the_trials_of_the_binomial_tables(counted):
    rows = require(counted, "safe >= 99.73%", confidence=0.9).set_index("case")
    for lost, size in enumerate((852, 1440, 1970)):
        assert stats.binom.cdf(lost, size, 0.0027) < 0.1 < stats.binom.cdf(lost, size - 1, 0.0027)
        assert rows.verdict[[f"{lost} of {size - 1}", f"{lost} of {size}"]].tolist() == ["undecided", "met"]
        assert rows.trials_needed[f"{lost} of {size - 1}"] == size
    exact = stats.binomtest(95, 100, alternative="less").proportion_ci(0.9)
    assert (rows.verdict["5 of 100"], rows.high["5 of 100"]) == ("missed", pytest.approx(exact.high))


def test_the_exit_status_is_0_only_if_all_are_met(counted):
    assert (
        "one-sided at 95%"
        in mppilab("require", counted, "safe >= 0.8", "safe<0.99999", "--where", "case=5 of 100").stdout
    )
    assert "undecided" in mppilab("require", counted, "safe >= 0.8", "safe >= 0.94", status=1).stdout


def test_means_and_quantiles_get_one_sided_bounds_and_the_trials_that_they_need(tmp_path):
    times = stats.norm.ppf((np.arange(400) + 0.5) / 400, 10)
    store = imported(tmp_path, {"all": {"time": times}, "few": {"time": times[10::20]}})
    rows = require(store, ["time <= 10.1", "time <= 10.05", "time >= 10.1", "time_q90 <= 11.5", "time_q90 <= 11.35"])
    every, few = rows[rows.case == "all"].reset_index(), rows[rows.case == "few"]
    assert every.verdict.tolist() == ["met", "undecided", "missed", "met", "undecided"]
    assert every.high[0] == pytest.approx(stats.ttest_1samp(times, 0, alternative="less").confidence_interval().high)
    assert every.trials_needed[1] == pytest.approx((1.645 / 0.05) ** 2, rel=0.05)
    assert every.high[3] == times[int(stats.binom.ppf(0.95, 400, 0.9))]
    share = np.mean(times > 11.35)
    assert every.trials_needed[4] == pytest.approx(1.645**2 * 0.09 / (0.1 - share) ** 2, rel=0.1)
    assert set(few.verdict) == {"undecided"}
    assert all("time_q90 <= 11.35" in render(rows, form) for form in ("text", "csv", "json"))


def test_a_skewed_mean_of_few_trials_is_judged_only_far_from_its_limit(tmp_path):
    store = imported(tmp_path, {"skewed": {"time": stats.expon.ppf((np.arange(100) + 0.5) / 100)}})
    rows = require(store, ["time <= 2", "time <= 1.3"])
    assert (rows.verdict.tolist(), rows.high[1] < 1.3) == (["met", "undecided"], True)
    assert 100 < rows.trials_needed[1] < 600


def test_trials_without_a_value_count_as_the_worst(tmp_path):
    def with_gaps(count):
        lost = np.arange(1000) < count
        return {"hit": np.where(lost, None, False), "time": np.where(lost, np.nan, np.linspace(0, 1, 1000)), "x": 1}

    store = imported(tmp_path, {"none": with_gaps(0), "some": with_gaps(5), "many": with_gaps(200)})
    rows = require(store, ["hit <= 0.02", "time_q90 <= 2", "time <= 2"]).set_index(["case", "metric"])
    assert rows.verdict["none"].tolist() == ["met", "met", "met"]
    assert rows.verdict["some"].tolist() == ["met", "met", "undecided"]
    assert set(rows.verdict["many"]) == {"undecided"}
    assert "200 of 1,000 trials failed or have no value" in rows.note["many", "hit"]
    assert rows.trials_needed["many"].isna().all()


def test_an_unfinished_point_is_not_judged(tmp_path):
    store = made_up({"trials": 500}, tmp_path / "store", lambda: {"arrived": np.ones(500, bool)})
    assert require(store, "collision_rate <= 0.01").verdict.item() == "met"
    with writing(open_backend(store)) as writer:
        set_marks(writer.backend, writer.manifest.layout, [(writer.manifest.study.points[0], 490, 500)], False)
    with pytest.warns(match="partial results"):
        assert require(store, "collision_rate <= 0.01").verdict.item() == "undecided"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((), "give a requirement"),
        ("safe", "a metric, then <= or >=, then a number"),
        ("safe >= nan", "then a number"),
        ("save >= 0.9", "Did you mean 'safe'"),
        ("safe >= 99", "write 99%"),
        ("safe >= 1", "no number of trials can settle"),
        ("safe_std <= 0.1", "a rate, a mean or a quantile"),
    ],
)
def test_a_requirement_that_cannot_be_judged_is_refused(counted, text, message):
    with pytest.raises(InputError, match=message):
        require(counted, text)
