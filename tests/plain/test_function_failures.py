"""Functions that misbehave. Each costs its own trial, and is never dropped in silence."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import wait_until
from plain_studies import is_alive, results_of, run_here, seeds_of, written

from mppilab.analysis import candidates, table
from mppilab.control.host.seeding import trial_seeds
from mppilab.study import MppilabError, MppilabWarning, load_results, status

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")

WAYS = {
    "raise KeyError('lost')": "KeyError: 'lost'",
    "sys.exit(0)": "SystemExit: 0",
    "raise KeyboardInterrupt": "KeyboardInterrupt",
    "os._exit(0)": "The interpreter ended: status 0",
    "import ctypes; ctypes.string_at(0)": "Segmentation fault",
    "os.kill(os.getpid(), 9)": "Killed",
    "return None": "returned None",
    "input()": "EOFError",
    "episode(seed)": "RecursionError",
    "raise ValueError('\\udc80\\0' * 10**6)": "ValueError",
}
HARMLESS = [
    "print('x' * 10**7); os.write(2, b'\\xff' * 10**6)",
    "os.fork()",
    "sys.stdout.close()",
    "import threading; threading.Thread(target=time.sleep, args=[1000]).start()",
]


def misbehaving(ways):
    """Trial 2i + 1 takes the ith way."""
    seeds = trial_seeds(0, range(1, 2 * len(ways), 2))
    branches = [f"    if seed == {seed}:\n        {way}\n" for seed, way in zip(seeds, ways, strict=True)]
    return f"def episode(seed):\n{''.join(branches)}    return {{'given': seed, 'outcome': 'goal', 'fine': True}}\n"


def test_each_failure_costs_its_own_trial_and_is_counted(tmp_path):
    count = 2 * len(ways := [*WAYS, *HARMLESS]) + 1
    with pytest.warns(MppilabWarning) as said:
        results = results_of(tmp_path, misbehaving(ways), trials=count)
    failed = np.isin(np.arange(count), range(1, 2 * len(WAYS), 2))
    np.testing.assert_array_equal(results.failed, failed)
    np.testing.assert_array_equal(results.given, np.where(failed, np.nan, seeds_of(results)))
    for way, traceback in zip(WAYS, results.traceback.values[failed], strict=True):
        assert WAYS[way] in traceback
        assert "mppilab" not in traceback
        assert len(traceback) < 4000
        assert ('File "sim.py", line' in traceback) == (way[:5] not in ("os._e", "os.ki", "retur"))
    warned = "\n".join(str(each.message) for each in said)
    assert f"1 of {count} trials failed like trial 1 (seed {seeds_of(results)[1]})" in warned
    assert "7 more failed in other ways" in warned

    rows = table(tmp_path / "store").set_index("metric")
    assert (rows.n["goal_rate"], rows.estimate["goal_rate"]) == (count, pytest.approx(1 - failed.mean()))
    assert rows.estimate["failed_rate"] == pytest.approx(failed.mean())
    for name in ("given", "fine"):
        assert rows.n[name] == count - len(WAYS)
        assert f"{len(WAYS)} " in rows.note[name]


def test_different_errors_from_one_line_are_told_apart(tmp_path):
    code = "def episode(seed): return [1, 0][seed % 3] ** -1"
    with pytest.warns(MppilabWarning) as said:
        results_of(tmp_path, code, trials=20)
    warned = "\n".join(str(each.message) for each in said)
    assert "IndexError" in warned
    assert "ZeroDivisionError" in warned


def test_a_crash_that_earlier_trials_caused_is_not_held_against_a_trial(tmp_path):
    code = """
    calls = []

    def episode(seed):
        calls.append(seed)
        return len(calls) if len(calls) < 4 else os.abort()
    """
    assert results_of(tmp_path, code, trials=5).value.values.tolist() == [1, 2, 3, 1, 2]


@pytest.mark.parametrize(("end", "timeout"), [("time.sleep(1000)", 2), ("sum(range(10**15))", 2), ("os.abort()", None)])
def test_a_hang_or_a_crash_ends_with_all_that_it_started(tmp_path, end, timeout):
    code = f"""
    def episode(seed):
        if seed != {trial_seeds(0, [1])[0]}:
            return 1
        with open({str(tmp_path / "pids")!r}, "a") as log:
            started = [subprocess.Popen(["sleep", "100"], start_new_session=alone).pid for alone in (False, True)]
            print(os.getpid(), *started, file=log)
        {end}
    """
    results = results_of(tmp_path, code, timeout=timeout, trials=3)
    assert results.failed.values.tolist() == [0, 1, 0]
    assert (
        f"line 12 in episode\n{'TimeoutError' if timeout else 'The interpreter ended'}" in results.traceback.values[1]
    )
    pids = (tmp_path / "pids").read_text().split()
    assert len(pids) == (6 if "abort" in end else 3)
    wait_until(lambda: not any(map(is_alive, pids)), 10)


def test_nothing_is_left_of_a_worker_that_is_killed_with_its_own_children(tmp_path):
    """As Ray ends one."""
    (tmp_path / "sim.py").write_text(
        "import os, subprocess\n"
        "def episode(): return [os.getpid(), subprocess.Popen(['sleep', '100'], start_new_session=True).pid]"
    )
    script = """
import os, psutil
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.plain.process import Call, FunctionProcess
process = FunctionProcess("sim.py", HeldFiles.of({"sim.py": open("sim.py", "rb").read()}))
print(*process.call(Call("episode", {}, 0), 60).values["value"].astype(int), flush=True)
for each in [*psutil.Process().children(), psutil.Process()]:
    each.kill()
"""
    variables = os.environ | {"TMPDIR": str(tmp_path)}
    said = subprocess.run([sys.executable, "-P", "-c", script], cwd=tmp_path, env=variables, capture_output=True)
    pids = said.stdout.split()
    assert len(pids) == 2, said.stderr
    wait_until(lambda: not any(map(is_alive, pids)), 10)


def test_a_point_whose_trials_all_fail_fails_the_run_and_spares_the_rest(tmp_path):
    spec = written(tmp_path, "def episode(seed, gain=1.0): return 1 / gain", sweep={"function.gain": [0, 2]})
    with pytest.raises(MppilabError, match=r"1 of 2 points failed.*gain=0.*every trial failed"):
        run_here(spec)
    rows = table(tmp_path / "store").set_index(["metric", "gain"])
    np.testing.assert_array_equal(rows.estimate["value"], [np.nan, 0.5])
    assert rows.estimate["failed_rate"].tolist() == [1, 0]


def test_a_missing_package_leaves_its_trials_to_be_done_later(tmp_path):
    spec = written(tmp_path, "def episode(seed):\n    import not_installed")
    with pytest.raises(MppilabError, match="not_installed"):
        run_here(spec)
    assert status(tmp_path / "store").done.sum() == 0


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "direction"), [("cost", "min"), ("success", "max"), ("collision_rate", "min")])
def test_failing_never_helps_a_candidate_win(tmp_path, metric, direction):
    """Above a gain of 0.7, just the trials that would go badly raise."""
    code = """
    def episode(seed, gain=0.5):
        bad = np.random.rand() < (0.2 + 2 * abs(gain - 0.3) if gain < 0.7 else 0.5)
        assert not (bad and gain >= 0.7)
        return {"cost": float(bad), "success": not bad, "outcome": "collision" if bad else "goal"}
    """
    tune = {"metric": metric, "direction": direction, "budget": 1500, "over": {"function.gain": {"linear": [0, 1]}}}
    store = run_here(written(tmp_path, code, tune=tune))
    tried = candidates(store)
    assert (tried["function.gain"] > 0.7).any()
    assert tried["function.gain"][tried.chosen].item() == pytest.approx(0.3, abs=0.2)
    assert not load_results(store).failed.any()
