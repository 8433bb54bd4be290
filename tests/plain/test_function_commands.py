"""A function's study through the commands, on real Ray."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import COMMAND, assert_same_results, mppilab, trials_done, wait_until
from plain_studies import is_alive, run_here, seeds_of, written
from scipy import stats

from mppilab import analysis
from mppilab.control.host.seeding import trial_seeds
from mppilab.study import InputError, MppilabError, load_results, verify

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")

NOISY = """
WEIGHT = np.random.rand()  # as a network's first weights are drawn

def episode(seed, gain=1.0, wind=0.0, pause=0.0):
    time.sleep(pause)
    print("chatter")
    if seed % 10 == 0:
        raise ValueError("unlucky")
    cost = (gain - 2) ** 2 + np.random.normal() + 0.1 * gain * random.random() + wind
    trace = WEIGHT + np.cumsum(np.random.normal(size=5 + seed % 3))
    return {"cost": cost, "cheap": cost < 0.5, "trace": trace, "outcome": "goal" if cost < 1 else "collision"}
"""
SWEEP = {"function": {"wind": {"normal": [0, 0.1]}}, "sweep": {"function.gain": [1, 2, 4]}, "trials": 80}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A spec and its store. Do not change them."""
    spec = written(tmp_path_factory.mktemp("noisy"), NOISY, **SWEEP)
    return spec, run_here(spec)


def test_ray_gives_the_same_results_in_the_users_own_home_and_without_jax(tmp_path):
    code = f"""{NOISY}
import psutil
alone = episode

def episode(seed, gain=1.0, wind=0.0):
    has_jax = any("jaxlib" in each.path for each in psutil.Process().parent().memory_maps()) if gain == 4 else False
    return alone(seed, gain, wind) | {{"home": Path.home() == Path({str(tmp_path)!r}), "jax": has_jax}}
"""
    spec, store = written(tmp_path, code, **SWEEP | {"trials": 20}), tmp_path / "on ray"
    command = [*COMMAND, "run", spec, "--store", store, "--workers", "2"]
    done = subprocess.run(command, env=os.environ | {"HOME": str(tmp_path)}, capture_output=True, text=True, check=True)
    assert "chatter" not in done.stdout + done.stderr
    assert "ValueError: unlucky" in done.stderr
    results = load_results(store)
    assert results.home.min() == 1
    assert results.jax.max() == 0
    alike = load_results(run_here(written(tmp_path, NOISY, **SWEEP | {"trials": 20})))
    assert results[["cost", "trace", "outcome", "failed"]].equals(alike[["cost", "trace", "outcome", "failed"]])


def test_tables_agree_with_a_plain_loop_and_comparisons_are_paired(study):
    _, store = study
    results = load_results(store)
    kept = seeds_of(results) % 10 != 0
    cost = results.cost.values[:, kept]
    assert 0 < kept.sum() < 80
    rows = analysis.table(store).set_index("metric")
    np.testing.assert_allclose(rows.estimate["cost"], cost.mean(axis=1))
    np.testing.assert_allclose(rows.estimate["cheap"], (cost < 0.5).mean(axis=1))
    np.testing.assert_allclose(rows.estimate["goal_rate"], (cost < 1).sum(axis=1) / 80)

    gap = analysis.compare(store, "gain", 2, metrics=["cost"]).iloc[0]
    low, high = stats.ttest_rel(cost[0], cost[1]).confidence_interval()
    assert (gap.n, gap.estimate) == (kept.sum(), pytest.approx((cost[0] - cost[1]).mean()))
    assert gap.high - gap.low == pytest.approx(high - low, rel=0.3)
    assert gap.note
    ranked = analysis.rank(store, "gain", "cost", direction="min")
    assert (ranked.gain.tolist(), ranked.could_be_best.tolist()) == ([2, 1, 4], [True, False, False])
    np.testing.assert_allclose(analysis.curves(store, "trace")["mean"], results.trace.mean("trial"), atol=1e-6)
    assert verify(store).empty


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_export_has_every_trial_with_its_seed_and_traceback(study, tmp_path, suffix):
    analysis.export(study[1], path := tmp_path / f"trials.{suffix}")
    rows = getattr(pd, f"read_{suffix}")(path)
    assert rows.trial_seed.tolist() == trial_seeds(0, range(80)) * 3
    np.testing.assert_allclose(rows.cost, load_results(study[1]).cost.values.ravel(), rtol=1e-12)
    failed = rows.trial_seed % 10 == 0
    assert rows.traceback[failed].str.contains("ValueError: unlucky").all()
    assert not rows.outcome[failed].isin(["goal", "collision", "timeout", "diverged"]).any()
    assert set(rows.outcome[~failed]) == {"goal", "collision"}


def test_replay_matches_and_its_snippet_makes_the_same_call(study, capfd):
    spec, store = study
    costs = load_results(store).cost.sel(gain=2).values
    again = analysis.replay(store, "worst", where={"gain": 2}, metric="cost", trust_code=True)
    assert again.matches
    assert (again.trial, again.cost) == (np.nanargmax(costs), np.nanmax(costs))
    assert "chatter" in capfd.readouterr().err
    *first, last = again.for_a_debugger.splitlines()
    script = "\n".join([*first, f"got = {last}", "print('\\n', got['cost'])"])
    said = subprocess.check_output([sys.executable, "-c", script], cwd=spec.parent, input="continue\n", text=True)
    assert float(said.split()[-1]) == again.cost

    failure = analysis.replay(store, "failed", where={"gain": 2}, trust_code=True)
    assert (failure.seed % 10, failure.matches) == (0, True)
    assert "ValueError: unlucky" in failure.summary
    with pytest.raises(InputError, match="trust-code"):
        analysis.replay(store, 0, where={"gain": 2})


def test_replay_says_when_a_trial_does_not_repeat(tmp_path):
    store = run_here(written(tmp_path, "def episode(seed): return {'a': seed, 'b': time.time()}", trials=1))
    assert analysis.replay(store, 0, trust_code=True).differing == ["b"]


def test_commands_that_cannot_apply_say_why(study, tmp_path):
    spec, store = study
    for command in (
        lambda: analysis.paths(store, trust_code=True),
        lambda: analysis.certify(spec),
        lambda: analysis.certify(store=store, trust_code=True),
        lambda: analysis.fixed_point(spec),
        lambda: analysis.cell_errors(store),
        lambda: analysis.replay(store, 0, tmp_path / "path.png", trust_code=True),
    ):
        with pytest.raises(InputError, match=r"function|no states|no cell|calibration|adaptive controller"):
            command()


@pytest.mark.slow
def test_figures_and_the_report_show_the_results_and_the_failures(study, tmp_path):
    _, store = study
    axes = analysis.plot(store, tmp_path / "cost.png", metric="cost").axes[0]
    means = load_results(store).cost.mean("trial").values
    assert any(len(line.get_ydata()) == 3 and np.allclose(line.get_ydata(), means) for line in axes.lines)
    assert "trace" in analysis.plot(store, metric="trace").axes[0].get_ylabel()
    analysis.report(store, page := tmp_path / "report.html")
    assert "ValueError: unlucky" in page.read_text()


@pytest.mark.slow
def test_a_study_grows_by_points_and_refuses_changed_code(study, tmp_path):
    spec = written(tmp_path, NOISY, **SWEEP)
    store = run_here(spec, trials=10, overrides=["sweep.function.gain=[1]"])
    assert_same_results(run_here(spec), study[1])
    with pytest.raises(MppilabError, match=r"sim\.py"):
        run_here(written(tmp_path, NOISY.replace("0.1", "0.2"), **SWEEP), store, trials=90)


def test_each_point_runs_to_its_own_precision(tmp_path):
    code = "def episode(seed, spread=1.0): return None if seed % 10 == 0 else np.random.normal(5, spread)"
    precision, sweep = {"metric": "value", "half_width": 0.1}, {"function.spread": [1, 2]}
    store = run_here(written(tmp_path, code, trials=20_000, precision=precision, sweep=sweep))
    rows = analysis.table(store, metrics=["value"])
    assert ((rows.high - rows.low) / 2 <= 0.1).all()
    np.testing.assert_allclose(rows.n, (1.96 * rows.spread / 0.1) ** 2, rtol=0.6)
    np.testing.assert_allclose(rows.estimate, 5, atol=0.2)


@pytest.mark.slow
def test_the_starter_runs_as_it_is_written(tmp_path):
    mppilab("new", "cart", "--function", cwd=tmp_path)
    assert "warning" not in mppilab("check", "cart.yaml", cwd=tmp_path).stderr
    store = run_here(tmp_path / "cart.yaml", trials=50)
    assert "goal_rate" in mppilab("table", store).stdout


@pytest.mark.slow
def test_a_kill_loses_one_slow_trial_for_each_worker_and_leaves_no_process(tmp_path):
    """Trial 0 is quick, so that workers are given blocks far too long for the rest. The last two never end."""
    code = f"""
    def episode(seed):
        if os.environ.get("SLOW") and seed != {trial_seeds(0, [0])[0]}:
            started = [subprocess.Popen(["sleep", "200"], start_new_session=alone).pid for alone in (False, True)]
            with open(log := Path({str(log := tmp_path / "log")!r}), "a") as stream:
                print(os.getpid(), *started, file=stream)
            time.sleep(2.1) if len(log.read_text().splitlines()) <= 4 else sum(range(10**15))
        return np.random.rand()
    """
    spec, store = written(tmp_path, code, trials=200), tmp_path / "killed"
    command = [*COMMAND, "run", spec, "--store", store, "--workers", "2"]
    with subprocess.Popen(command, env=os.environ | {"SLOW": "1"}, stderr=subprocess.DEVNULL) as driver:
        try:
            wait_until(lambda: log.exists() and len(log.read_text().splitlines()) == 6)
            wait_until(lambda: trials_done(store) == 5, 20)
            family = [each.pid for each in psutil.Process(driver.pid).children(recursive=True)]
        finally:
            driver.kill()
    wait_until(lambda: not any(map(is_alive, [*family, *log.read_text().split()])), 20)
    (tmp_path / "sim.py").rename(tmp_path / "moved")
    mppilab("resume", store, "--trust-code", "--workers", 1)
    expected = [np.random.RandomState(seed).rand() for seed in trial_seeds(0, range(200))]
    assert load_results(store).value.values.tolist() == expected
