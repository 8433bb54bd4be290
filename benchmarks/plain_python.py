"""What mppilab adds to plain Python: a function against `multiprocessing.Pool`, and a controller's loop."""

import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from commands import COMMAND, megabytes
from timing import heading, row

TRIAL_SECONDS, ROUNDS = 0.005, 3

# It spins for CPU time, so that the work is the same however busy the machine is.
TRIAL = """
import time

def episode(seed, seconds=0.005):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        sum(range(300))
    return {"cost": seed % 7 / 7, "success": seed % 2 == 0, "ended": time.time()}
"""
POOL = """
import multiprocessing, sys
from trial import episode

with multiprocessing.Pool(int(sys.argv[2])) as pool:
    ends = [each["ended"] for each in pool.map(episode, range(int(sys.argv[1])))]
print(max(ends) - min(ends))
"""
CONTROLLER = """
import numpy as np
from mppilab.control import plain_python

@plain_python
def build(system):
    u = np.zeros(2)
    return lambda x, t: u
"""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float  # of all its processes
    peak_bytes: int  # the sum of theirs
    printed: str


def watched(folder: Path, *command: object) -> Usage:
    """Ray's processes are killed and not waited for, so their times are read while they live."""
    cpu, peaks, started = {}, {}, time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), cwd=folder, text=True, **pipes) as process:
        top, family, looks = psutil.Process(process.pid), [], 0
        while True:
            with contextlib.suppress(psutil.Error):
                family = family if looks % 3 else [top, *top.children(recursive=True)]
            for each in family:
                with contextlib.suppress(psutil.Error):
                    cpu[each.pid] = sum(each.cpu_times()[:2])
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
            looks += 1
            with contextlib.suppress(subprocess.TimeoutExpired):
                printed = process.communicate(timeout=0.2)[0]
                break
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return Usage(time.perf_counter() - started, sum(cpu.values()), sum(peaks.values()), printed)


def study(folder: Path, trials: int, workers: int, seconds: float = TRIAL_SECONDS) -> Usage:
    spec = {"trials": trials, "function": {"base": "trial.py:episode", "seconds": seconds}}
    (folder / "spec.json").write_text(json.dumps(spec))
    shutil.rmtree(folder / "store", ignore_errors=True)
    return watched(folder, *COMMAND, "run", "spec.json", "--store", "store", "--workers", workers)


def against_pool(folder: Path, workers: int, trials: int) -> None:
    from mppilab.study import load_results

    (folder / "trial.py").write_text(TRIAL)

    def both(count: int) -> tuple[Usage, Usage]:
        """They take turns, so that a busy moment does not favour one of them."""
        return watched(folder, sys.executable, "-c", POOL, count, workers), study(folder, count, workers)

    few, rounds = trials // 10, []
    short = both(few)
    for _ in range(ROUNDS):
        pool, ours = long = both(trials)
        spans = float(pool.printed), np.ptp(load_results(folder / "store").ended.values)
        each = [1e3 * (a.cpu_seconds - b.cpu_seconds) / (trials - few) for a, b in zip(long, short, strict=True)]
        rounds.append((*spans, *each, pool.seconds, ours.seconds))
    heading(f"{trials:,} trials of 5 ms on {workers} worker(s), against `multiprocessing.Pool`")
    units = {"from the first trial to the last": "s", "CPU time of each further trial": "ms", "the whole command": "s"}
    for (what, unit), (theirs, own) in zip(units.items(), np.median(rounds, axis=0).reshape(-1, 2), strict=True):
        measured = f"{own:.2f} {unit} against {theirs:.2f} {unit}: **{theirs / own:.0%}**"
        row(what, measured, "at least 90%", theirs >= 0.9 * own)


def memory(folder: Path, workers: int) -> None:
    (folder / "trial.py").write_text(TRIAL)
    few, many = (study(folder, trials, workers, 0).peak_bytes for trials in (10_000, 100_000))
    measured = f"{megabytes(many)} against {megabytes(few)}: **{many / few:.2f}×**"
    row("all processes' memory at 100,000 empty trials, against 10,000", measured, "flat", many <= 1.1 * few)


def loop(folder: Path, trials: int = 20) -> None:
    """The controller returns a constant, so all the time is the loop's, with each episode's start and results."""
    from mppilab.study.kinds.closed_loop.programs.compute import program_for
    from mppilab.study.machine.devices import Device, start_jax
    from mppilab.study.spec.load import load_study

    start_jax(Device("cpu"))
    (folder / "idle.py").write_text(CONTROLLER)
    heading("a `@plain_python` controller on the `uav`")
    for steps in (100, 500):
        spec = load_study({"controller": f"{folder / 'idle.py'}:build", "environment": {"max_steps": steps}})
        program, points = program_for([spec.points[0].settings], spec.files)
        rounds = []
        for _ in range(9):
            began = time.perf_counter(), time.process_time()
            taken = program.run(points, 0, trials)["steps"].sum()
            rounds.append(
                (1e6 * (time.perf_counter() - began[0]) / taken, 1e6 * (time.process_time() - began[1]) / taken)
            )
        wall, cpu = map(statistics.median, zip(*rounds, strict=True))
        what = f"added to a step, in episodes of {taken / trials:.0f} steps"
        row(what, f"**{wall:.0f} µs**, and {cpu:.0f} µs of CPU time", "at most 150 µs", wall <= 150)


if __name__ == "__main__":
    cores, parts = os.cpu_count() or 1, sys.argv[1:] or ("pool", "memory", "loop")
    with tempfile.TemporaryDirectory() as name:
        if "pool" in parts:
            against_pool(Path(name), cores, 2_500 * cores)
        if "memory" in parts:
            memory(Path(name), cores)
        if "loop" in parts:
            loop(Path(name))
