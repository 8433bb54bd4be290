"""`decide` through real stores and functions, whose true rates and means are known."""

import contextlib
import shutil
import warnings

import numpy as np
import pytest
from helpers import InlinePool, assert_same_results, made_up, mppilab
from plain_studies import run_here, written

from mppilab.analysis import compare, rank, report, require, table
from mppilab.study import InputError, MppilabError, MppilabWarning, load_results, status
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import set_marks
from mppilab.study.store.writer import writing
from mppilab.workers.options import Options
from mppilab.workers.runner import execute, stored_study
from mppilab.workers.schedule.missing_trials import stored_stops
from mppilab.workers.schedule.pool import Failure

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")

COIN = """
def episode(seed, p=0.5, gives_up=0.0, raises=0.0):
    rng = np.random.default_rng([seed, round(1000 * p)])
    if rng.random() < raises:
        raise RuntimeError("the solver broke down")
    luck = rng.random()
    time = 10 - 4 * p + luck if luck < 1 - gives_up else np.nan
    return {"won": bool(rng.random() < p), "time": time}
"""
AGAINST = {"along": "p", "baseline": 0.5, "metric": "won", "direction": "max", "margin": 0.15}
RACE = {"along": "p", "metric": "won", "direction": "max", "margin": 0.02}


def coins(folder, decide, chances=(0.1, 0.5, 0.501, 0.8), **spec):
    return written(folder, COIN, **{"trials": 3000, "decide": decide, "sweep": {"function.p": list(chances)}} | spec)


class Faulty(InlinePool):
    """Is interrupted after so many blocks, or fails every block of the points that `breaks` picks."""

    def __init__(self, study, blocks_left=np.inf, breaks=lambda settings: False):
        super().__init__(study, [])
        self.blocks_left, self.breaks, self.is_broken = blocks_left, breaks, False

    def load(self, worker, points):
        self.is_broken = any(map(self.breaks, points))
        super().load(worker, points)

    def run(self, worker, first, count):
        self.blocks_left -= 1
        if self.blocks_left < 0:
            raise KeyboardInterrupt
        super().run(worker, first, min(count, 7))
        if self.is_broken:
            self.asked[-1] = lambda: Failure("it cannot run")


def run_on(study, store, **faults):
    execute(study, store, Options(), False, lambda grown, _: contextlib.nullcontext(Faulty(grown, **faults)))


@pytest.fixture(scope="module")
def decided(tmp_path_factory):
    return run_here(coins(tmp_path_factory.mktemp("against"), AGAINST))


@pytest.fixture(scope="module")
def raced(tmp_path_factory):
    return run_here(coins(tmp_path_factory.mktemp("race"), RACE, (0.1, 0.6, 0.8)))


def test_each_point_stops_at_its_verdict_and_the_baseline_with_the_last(decided):
    points = status(decided)
    assert points.verdict.tolist() == ["worse", "baseline", "equivalent", "better"]
    assert max(points.done[0], points.done[3]) < points.done[2] == points.done[1] < 1000
    assert not points.missing.any()
    assert "against p = 0.5" in mppilab("status", decided).stdout


def test_compare_gives_the_runs_verdicts_unasked_whichever_rows_it_shows(decided):
    rows = compare(decided, "p", 0.5).set_index(["metric", "p"])
    assert rows.verdict["won"].tolist() == ["worse", "equivalent", "better"]
    assert (set(rows.verdict["time"]), set(rows.method["won"])) == ({""}, {"betting sequence"})
    alone = compare(decided, "p", 0.5, metrics=["won"], where={"p": 0.8}).iloc[0]
    assert alone[["low", "high", "p_adjusted"]].tolist() == rows.loc["won", 0.8][["low", "high", "p_adjusted"]].tolist()
    assert alone.low < 0.3 < alone.high


def test_any_other_question_is_answered_with_intervals_that_allow_for_the_stopping(decided):
    rows = table(decided, metrics=["won", "time", "time_q90", "time_std"], where={"p": 0.5}, confidence=0.9)
    assert rows.method.tolist() == ["betting sequence", "t sequence", "betting sequence", "Bonett, over 25 looks"]
    assert ((rows.low < [0.5, 8.5, 8.9, 12**-0.5]) & (rows.high > [0.5, 8.5, 8.9, 12**-0.5])).all()
    assert "rare, extreme value" in rows.note[1]
    assert "--confidence 0.95" in rows.attrs["stopping"]
    other = compare(decided, "p", 0.1, metrics=["time", "time_median"], where={"p": 0.8})
    assert other.method[0] == "t sequence" and other.method[1].endswith("over 25 looks")
    assert ((other.low < -2.8) & (other.high > -2.8)).all()


def test_rank_and_the_report_agree_with_a_race(raced, tmp_path):
    points, ranking = status(raced), rank(raced, "p")
    assert points.verdict.tolist() == ["beaten", "beaten", "best"]
    assert points.done[0] < points.done[1] == points.done[2]
    assert (ranking.p.tolist(), ranking.could_be_best.tolist()) == ([0.8, 0.6, 0.1], [True, False, False])
    report(raced, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Best: p=0.8.", "The best is p = 0.8", "betting sequence"))


def test_interruptions_a_lower_cap_and_other_blocks_change_nothing(raced, tmp_path):
    spec, store = coins(tmp_path, RACE, (0.1, 0.6, 0.8)), tmp_path / "store"
    with pytest.warns(MppilabWarning, match="reached the cap undecided: p=0.6; p=0.8"):
        run_here(spec, trials=27)
    for blocks in (3, 8):
        with pytest.raises(KeyboardInterrupt):
            run_on(load_study(spec), store, blocks_left=blocks)
        assert status(store).missing.any()
    run_on(stored_study(store, None, True), store)
    assert_same_results(store, raced)
    assert status(store).equals(status(raced))
    run_on(load_study(spec), store, blocks_left=0)


def test_a_new_rival_and_another_question_build_on_the_stored_trials(decided, tmp_path):
    store = shutil.copytree(decided, tmp_path / "store")
    before = status(store).done
    run_here(coins(tmp_path, AGAINST | {"margin": 0.1}, (0.05, 0.1, 0.5, 0.501, 0.8)))
    points = status(store)
    assert points.verdict.tolist() == ["worse", "worse", "baseline", "equivalent", "better"]
    assert points.done[3] > before[2]
    assert compare(store, "p", 0.5, metrics=["won"]).verdict.tolist() == points.verdict.drop(2).tolist()
    run_here(coins(tmp_path, {"require": "won >= 0.3"}, (0.05, 0.1, 0.5, 0.501, 0.8)))
    assert status(store).verdict.tolist() == require(store).verdict.tolist() == ["missed"] * 2 + ["met"] * 3


def test_the_question_stays_with_its_trials_until_every_point_has_run_to_its_cap(tmp_path):
    store = run_here(coins(tmp_path, RACE, (0.1, 0.8), trials=100))
    run_here(coins(tmp_path, None, (0.1,), trials=100))
    assert set(table(store, metrics=["won"]).method) == {"betting sequence"}
    with pytest.raises(InputError, match="stopped by `decide`"):
        run_here(coins(tmp_path, None, (0.1, 0.8), precision={"metric": "won", "half_width": 0.2}))
    run_here(coins(tmp_path, None, (0.1, 0.8), trials=100))
    assert table(store, metrics=["won"]).method[1] == "Wilson"


def test_a_spec_that_leaves_out_a_stored_rival_does_not_run_it_and_says_so(tmp_path):
    store = run_here(coins(tmp_path, RACE, (0.1, 0.8)))
    before = status(store).set_index("p").done[0.1]
    with pytest.warns(MppilabWarning, match="there is no verdict yet on . points.*mppilab resume"):
        run_here(coins(tmp_path, AGAINST | {"baseline": 0.8, "confidence": 0.999999999}, (0.2, 0.8)))
    assert status(store).set_index("p").done[0.1] == before


def test_a_point_that_cannot_run_does_not_hold_up_its_rivals(tmp_path):
    spec = coins(tmp_path, AGAINST, (0.1, 0.5, 0.8))
    with pytest.raises(MppilabError, match="1 of 3 points failed"):
        run_on(load_study(spec), tmp_path / "store", breaks=lambda settings: settings.at("function.p") == 0.1)
    assert compare(tmp_path / "store", "p", 0.5, metrics=["won"]).verdict.tolist() == ["undecided", "better"]
    assert status(run_here(spec)).verdict.tolist() == ["worse", "baseline", "better"]


def test_failing_wins_no_race_and_meets_no_requirement(tmp_path):
    """The first point's time is NaN at every trial, so it looks like a rate until the others have run."""
    cases = {"never": {"gives_up": 1}, "sound": {}, "quits": {"gives_up": 0.15}, "raises": {"p": 0.9, "raises": 0.3}}
    sweep = {"case": {name: {"function": keys} for name, keys in cases.items()}}
    race = {"along": "case", "metric": "time", "direction": "min", "margin": 1.0}
    store = run_here(written(tmp_path, COIN, trials=3000, sweep=sweep, decide=race))
    points = status(store)
    assert points.verdict.tolist() == ["beaten", "undecided", "undecided", "undecided"]
    assert points.done.max() < 1000
    assert rank(store, "case").set_index("case").could_be_best[list(cases)].tolist() == [False, True, True, True]
    run_here(written(tmp_path, COIN, trials=3000, sweep=sweep, decide={"require": "time <= 9"}))
    assert status(store).verdict.tolist() == require(store).verdict.tolist() == ["undecided", "met", *["undecided"] * 2]
    assert status(store).done.max() < 1000


def test_bounds_replace_the_assumption_unless_a_value_lies_outside_them(tmp_path):
    race = {"along": "p", "metric": "time", "direction": "min", "margin": 0.1}
    with warnings.catch_warnings(action="error", category=MppilabWarning):
        store = run_here(coins(tmp_path, race | {"bounds": {"time": [5, 11]}}, (0.1, 0.8)))
    assert status(store).verdict.tolist() == ["beaten", "best"]
    assert rank(store, "p").attrs["gap_method"] == "betting sequence"
    with pytest.warns(MppilabWarning, match="some values lie outside the bounds"):
        run_here(coins(tmp_path, race | {"bounds": {"time": [5, 9]}}, (0.1, 0.8)))
    assert rank(store, "p").attrs["gap_method"] == "t sequence"


def test_a_point_that_is_quick_because_it_crashes_is_warned_of(tmp_path):
    code = """
    def episode(seed, p=0.0):
        rng = np.random.default_rng(seed)
        crashed = rng.random() < p
        return {"outcome": "collision" if crashed else "goal", "time": rng.normal(2 if crashed else 10)}
    """
    race = {"along": "p", "metric": "time", "direction": "min", "margin": 0.1}
    with pytest.warns(MppilabWarning, match="At p=0.5: crashes cut episodes short, which can flatter time"):
        run_here(written(tmp_path, code, trials=500, decide=race, sweep={"function.p": [0, 0.5]}))


def test_tuned_points_are_judged_after_their_searches_and_pooled_by_seed(tmp_path):
    tune = {"metric": "won", "direction": "max", "budget": 64, "over": {"function.p": [0.2, 0.9]}}
    sweep = {"case": {"plain": {"tune": None}, "tuned": {}}, "seed": [0, 1, 2]}
    decide = {"along": "case", "baseline": "plain", "metric": "won", "margin": 0.02}
    with pytest.warns(MppilabWarning, match="rests on one search"):
        store = run_here(written(tmp_path, COIN, trials=2000, tune=tune, sweep=sweep, decide=decide))
    assert status(store).verdict.tolist() == ["baseline"] * 3 + ["better"] * 3
    pooled = compare(store, "case", "plain", metrics=["won"], pool="seed").iloc[0]
    assert (pooled.method, pooled.low < 0.4 < pooled.high) == ("t over 3 searches and betting sequence", True)


def test_a_verdict_that_later_trials_of_the_store_take_back_is_not_given(tmp_path):
    """On its first 40 trials the adaptive controller always arrives, and the fixed one never."""

    def results(covariance):
        return {"arrived": np.where(np.arange(2000) < 40, covariance == "adaptive", np.arange(2000) % 2 == 0)}

    decide = {"along": "covariance", "baseline": "fixed", "metric": "goal_rate", "margin": 0.05}
    spec = {"trials": 2000, "decide": decide, "sweep": {"controller.covariance": ["adaptive", "fixed"]}}
    with writing(open_backend(store := made_up(spec, tmp_path / "store", results))) as writer:
        stops, verdicts = stored_stops(writer.reader())
    assert (stops[0], verdicts[0].word) == (2000, "equivalent")
    assert compare(store, "covariance", "fixed", metrics=["goal_rate"]).verdict.item() == "equivalent"


def test_readers_stop_at_a_gap_in_the_trials(decided, tmp_path):
    with writing(open_backend(store := shutil.copytree(decided, tmp_path / "store"))) as writer:
        set_marks(writer.backend, writer.manifest.layout, [(writer.manifest.study.points[2], 30, 31)], False)
    assert table(store, metrics=["won"]).n[2] == 30 < load_results(store).done[2].sum()
    assert status(store).verdict[2] == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"along": "covarience"}, "decide.along: the study has no axis 'covarience'. Did you mean"),
        ({"baseline": "fixd"}, "decide.baseline: covariance has no label 'fixd'"),
        ({"metric": "steps_q90"}, "must be a rate or a mean"),
        ({"metric": "steps"}, "is a lower or a higher steps better"),
        ({"metric": "steps", "along": "dt", "direction": "min"}, "steps differ in length. Use steps_seconds"),
        ({"margin": 2}, "For 2 percentage points, write 0.02"),
        ({"margin": None}, "decide.margin: is missing"),
        ({"along": ["covariance", "dt"], "baseline": "fixed"}, "`along` names several"),
        ({"require": "goal_rate >= 0.9"}, "has no effect beside `require`"),
        ({"bounds": {"steps": [0, 500]}}, "decide.bounds.steps: is no metric of the question"),
        ({"bounds": {"goal_rate": [0, 1]}}, "needs no bounds"),
        ({"confidence": 95}, "decide.confidence: must be less than 1"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(changes, message):
    decide = {"along": "covariance", "metric": "goal_rate", "margin": 0.02} | changes
    sweep = {"controller.covariance": ["adaptive", "fixed"], "environment.dt": [0.1, 0.05]}
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        load_study({"decide": decide, "sweep": sweep})
