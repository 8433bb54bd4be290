"""Runs from elsewhere, against answers worked out from the same rows without mppilab."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import files_of, mppilab
from scipy import stats

from mppilab import analysis
from mppilab.analysis.stats.unpaired import unpaired_means, unpaired_rates
from mppilab.study import InputError, MppilabWarning, import_results, load_results, status
from mppilab.study.errors import DamageWarning

CLEAN = "controller,seed,success,lap_time\npid,1,true,10.5\npid,2,false,1200.25\nmppi,2,true,11\nmppi,1,true,9.75\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture
def runs():
    generator, rows = np.random.default_rng(1), []
    for seed in range(100, 140):
        shared = generator.normal()
        for controller, shift, rate in (("pid", 0, 0.3), ("mppi", -0.2, 0.9)):
            lap_time = 10 + shared + shift + 0.05 * generator.normal()
            rows.append((controller, seed, bool(generator.random() < rate), lap_time))
    return pd.DataFrame(rows, columns=["controller", "seed", "success", "lap_time"]).sample(frac=1, random_state=0)


def imported(folder, content, name="runs", **options):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    (folder / f"{name}.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    import_results(folder / f"{name}.csv", folder / name, **{"axes": "controller", "trial": "seed"} | options)
    return folder / name


def difference(store, metric):
    return analysis.compare(store, "controller", "pid", metrics=[metric]).iloc[0]


def sides(runs, column):
    return [runs[runs.controller == name].sort_values("seed")[column].to_numpy() for name in ("mppi", "pid")]


def test_runs_are_paired_by_their_trial_and_not_by_their_rows(runs, tmp_path):
    found, right = difference(imported(tmp_path, runs), "lap_time"), stats.ttest_rel(*sides(runs, "lap_time"))
    assert (found.low, found.high) == pytest.approx(right.confidence_interval())
    assert found.p_value == pytest.approx(right.pvalue, abs=0)


def test_unpaired_runs_get_unpaired_tests_and_say_so(runs, tmp_path):
    runs = runs.iloc[:-7]
    store = imported(tmp_path, runs.drop(columns="seed"), trial=None)
    found, right = difference(store, "lap_time"), stats.ttest_ind(*sides(runs, "lap_time"), equal_var=False)
    assert (found.low, found.high, found.p_value) == pytest.approx((*right.confidence_interval(), right.pvalue))
    counts = pd.crosstab(runs.controller, runs.success)
    assert difference(store, "success").p_value == pytest.approx(stats.fisher_exact(counts).pvalue)
    assert "unpaired" in analysis.render(analysis.compare(store, "controller", "pid"))
    assert analysis.rank(store, "controller", "lap_time", direction="min").could_be_best.all()
    for direction, best in (("max", "mppi"), ("min", "pid")):
        ranking = analysis.rank(store, "controller", "success", direction=direction)
        assert ranking[ranking.could_be_best].controller.tolist() == [best]
        assert ranking.gap_high.max() == pytest.approx(difference(store, "success").high)
    with pytest.raises(InputError, match="without --axis controller"):
        analysis.table(store, pool="controller")
    other = imported(tmp_path, runs.drop(columns="seed").iloc[::-1], "reversed", trial=None)
    assert difference(other, "lap_time_median").low == difference(store, "lap_time_median").low
    analysis.report(store, tmp_path / "report.html")
    assert "Unpaired differences" in (tmp_path / "report.html").read_text()


def test_the_unpaired_intervals_cover_the_truth():
    generator = np.random.default_rng(0)
    rates = [unpaired_rates(generator.random(20) < 0.9, generator.random(35) < 0.6, 0.95) for _ in range(400)]
    means = [unpaired_means(generator.normal(0.3, 5, 8), generator.normal(0, 1, 40), 0.95) for _ in range(400)]
    for found in (rates, means):
        assert 0.92 < np.mean([each.low <= 0.3 <= each.high for each in found]) < 0.99


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("true", "TRUE").replace("false", "FALSE"),
        CLEAN.replace("true", "yes").replace("false", "No"),
        CLEAN.replace("true", "1").replace("false", "0.0").replace(",2,", ",02,", 1),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "  "),
        f"Track day,,,\nby Zoë\n\n{CLEAN}Mean,,0.75,307.9\n".encode("cp1252"),
        CLEAN.replace("lap_time", "lap time [s]"),
        "".join([LINES[0], ",,,s\n", *LINES[1:3], "# after lunch\n", LINES[0], *LINES[3:]]),
        "".join(f"{'' if i == 0 else i - 1},{line}" for i, line in enumerate(LINES)),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(content, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MppilabWarning)
        found = analysis.trials(imported(tmp_path, content))
    assert found[["controller", "trial_name", "success", "lap_time"]].to_numpy().tolist() == [
        ["pid", "1", 1, 10.5],
        ["pid", "2", 0, 1200.25],
        ["mppi", "1", 1, 9.75],
        ["mppi", "2", 1, 11],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "pid,1,true,3\n", "controller=pid has seed 1 twice, in line 2 and line 6"),
        (CLEAN.replace("10.5", "10.5 s"), "lap_time in cell D2 is '10.5 s'"),
        (CLEAN.replace("false", "maybe"), "success in cell C3 is 'maybe'"),
        (CLEAN.replace("10.5", "10,5"), "2: has 5 cells"),
        (CLEAN.replace("pid,2,false", "pid,2"), "3: has 3 cells"),
        (CLEAN.replace("pid,2", ",2"), "controller in cell A3 holds no label"),
        (CLEAN.replace("mppi,", "mppi,1"), "pairs nothing"),
        (CLEAN.replace("seed", "sead"), "Did you mean 'sead'"),
        (CLEAN + "seed,controller,lap_time,success\n3,pid,1,true\n", "another order"),
        (LINES[0], "no runs"),
        (b"PAR1 and no more", "damaged Parquet"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_nothing_is_written(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, content)
    assert not (tmp_path / "runs").exists()


def test_labels_are_not_mistaken_for_numbers(tmp_path):
    content = 'controller,heading,time\n"1,2",N,9.755\n"1,2",S,9.745\n1.1,E,8.125\n1.10,N,8.135\n'
    with pytest.warns(MppilabWarning) as caught:
        store = imported(tmp_path, content, trial=None)
    assert analysis.table(store, metrics=["time"]).estimate.tolist() == pytest.approx([9.75, 8.13])
    assert "'1.1' and '1.10', which count as one label" in str(caught[0].message)
    with pytest.raises(InputError, match="time in cell B2 is 'crashed'"):
        imported(tmp_path, "controller,time\npid,crashed\npid,9.5\n", "other", trial=None)


def test_a_missing_run_is_named_and_only_shared_trials_are_compared(runs, tmp_path):
    with pytest.warns(MppilabWarning, match="controller=mppi lacks seed 105"):
        store = imported(tmp_path, runs.query("not (controller == 'mppi' and seed == 105)"))
    found = difference(store, "lap_time")
    assert found.estimate == pytest.approx(np.subtract(*sides(runs.query("seed != 105"), "lap_time")).mean())
    assert (found.n, status(store).missing.sum()) == (39, 0)
    assert "lacks 1 trial" in found.note


def test_parquet_keeps_long_seeds_curves_outcomes_and_empty_runs(tmp_path):
    seeds = [2**62, 2**62 + 1, 2**62 + 2]
    columns = {"seed": seeds, "outcome": ["Goal", "collision", None], "error": [[1.0, 2.0], [3.0], None]}
    pd.DataFrame(columns).to_parquet(tmp_path / "runs.parquet")
    import_results(tmp_path / "runs.parquet", store := tmp_path / "store", trial="seed")
    results = load_results(store)
    assert results.trial_name.values.tolist() == list(map(str, seeds))
    np.testing.assert_array_equal(results.error, [[1, 2], [3, np.nan], [np.nan, np.nan]])
    assert analysis.table(store, metrics=["goal_rate", "failed_rate"]).estimate.tolist() == [1 / 3, 1 / 3]


def test_importing_again_mends_a_store_and_never_replaces_other_results(runs, tmp_path):
    store = imported(tmp_path, runs)
    whole = analysis.trials(store)
    next(each for each in (store / "lap_time/c").rglob("*") if each.is_file()).write_bytes(b"")
    with pytest.warns(DamageWarning, match="mppilab import runs.csv .* --axis controller --trial seed"):
        analysis.table(store)
    with pytest.warns(MppilabWarning, match="damaged"):
        pd.testing.assert_frame_equal(analysis.trials(imported(tmp_path, runs)), whole)
    before = files_of(store)
    with pytest.raises(InputError, match="new --store"):
        imported(tmp_path, runs.assign(lap_time=1.5))
    assert files_of(store) == before


def test_the_command_says_what_it_read_and_what_cannot_apply(tmp_path):
    (tmp_path / "runs.csv").write_text(CLEAN)
    done = mppilab("import", "runs.csv", "--store", "store", "--axis", "controller", "--trial", "seed", cwd=tmp_path)
    assert "4 runs in 2 groups, paired by seed" in done.stderr
    for command in (["resume", "--trials", "9"], ["replay", "--trial", "0"]):
        assert "cannot compute" in mppilab(*command, tmp_path / "store", status=2).stderr
