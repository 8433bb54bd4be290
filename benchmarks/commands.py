"""Whole commands: how much of the kernel's speed reaches the user, and how the driver scales."""

import contextlib
import json
import math
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from timing import heading, row, seconds

COMMAND = [sys.executable, "-P", "-m", "mppilab.cli"]
UAV = {"name": "bench", "sweep": {"controller.covariance": ["adaptive", "fixed", "oracle"]}}
SHORT = {"name": "bench", "environment": {"max_steps": 5}}

# Runs the trials of a spec with nothing around them, and prints the trials a second.
BARE = """
import json, sys, time
from mppilab.study.machine.devices import Device
from mppilab.study.machine.devices import start_jax
device_bytes = start_jax(Device(sys.argv[2]))
from mppilab.study.kinds.closed_loop.programs.compute import program_for
from mppilab.study.spec.load import load_study
points = [each.settings for each in load_study(json.loads(sys.argv[1])).points]
program, operands = program_for(points, {}, device_bytes)
program.compile()
started, done = time.perf_counter(), 0
while time.perf_counter() - started < 15:
    done += program.run(operands, done, program.trials_a_call(len(operands)))["steps"].shape[1]
print(done * len(operands) / (time.perf_counter() - started))
"""


class Usage(NamedTuple):
    seconds: float
    first_stored: float  # seconds until the first results were in the store
    driver_bytes: int
    worker_bytes: list[int]  # of the largest worker, every two seconds from the first stored results
    started_ray: bool


def measured(*arguments: Any, store: Path | None = None) -> Usage:
    started, first, driver_bytes, worker_bytes, ray = time.perf_counter(), float("nan"), 0, [], False
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as command:
        driver, looks = psutil.Process(command.pid), 0
        while command.poll() is None:
            if store and math.isnan(first) and any(store.glob("computed_by/c*")):
                first = time.perf_counter() - started
            with contextlib.suppress(psutil.Error):
                driver_bytes = max(driver_bytes, driver.memory_info().rss)
                if (looks := looks + 1) % 20 == 0:
                    children = driver.children(recursive=True)
                    ray |= any(child.name() == "raylet" for child in children)
                    sizes = [
                        child.memory_info().rss for child in children if "ray::Worker" in " ".join(child.cmdline())
                    ]
                    worker_bytes += [max(sizes)] if sizes and not math.isnan(first) else []
            time.sleep(0.1)
        if command.returncode:
            raise RuntimeError(command.communicate()[1].decode())
    return Usage(time.perf_counter() - started, first, driver_bytes, worker_bytes, ray)


def run(folder: Path, spec: dict[str, Any], trials: int, device: str, *options: Any) -> Usage:
    (folder / "spec.json").write_text(json.dumps(spec))
    shutil.rmtree(store := folder / "store", ignore_errors=True)
    return measured(
        "run", folder / "spec.json", "--store", store, "--trials", trials, "--device", device, *options, store=store
    )


def megabytes(size: int) -> str:
    return f"{size / 1e6:.0f} MB"


def start_up(folder: Path, device: str, rounds: int = 3) -> None:
    """The two take turns, so that a busy moment does not favour one of them."""

    def timed(*command: Any) -> float:
        return seconds(lambda: subprocess.run(list(map(str, command)), capture_output=True, check=True))

    demo = [*COMMAND, "run", "terminal-cost", "--device", device, "--store"]
    timed(*demo, folder / "cold")
    times = [
        (timed(*demo, folder / f"warm-{each}"), timed(sys.executable, "-P", "-c", "import jax, ray, xarray, zarr"))
        for each in range(rounds)
    ]
    whole, imports = map(statistics.median, zip(*times, strict=True))
    text = f"{whole:.1f} s against {imports:.1f} s: **{whole / imports:.1f}×**"
    what = "the demo with a warm cache, against importing jax, ray, xarray and zarr"
    row(what, text, "at most 5×", whole <= 5 * imports)


def throughput(folder: Path, device: str, workers: int) -> None:
    heading(f"`mppilab run`, {workers} worker(s)")
    start_up(folder, device)
    run(folder, UAV, 10, device)
    second = run(folder, UAV, 1000, device)
    row(
        "a second run's start to its first stored block",
        f"{second.first_stored:.1f} s",
        "under 8 s",
        second.first_stored < 8,
    )

    bare = [
        subprocess.Popen([sys.executable, "-P", "-c", BARE, json.dumps(UAV), device], stdout=subprocess.PIPE)
        for _ in range(workers)
    ]
    rate = sum(float(each.communicate()[0]) for each in bare)
    trials = round(60 * rate / 3)
    minute = run(folder, UAV, trials, device, "--workers", workers)
    share = 3 * trials / minute.seconds / rate
    text = f"{3 * trials:,} trials in {minute.seconds:.1f} s in all, against {rate:,.0f} a second: **{share:.0%}**"
    row("a one-minute study against the bare kernel", text, "at least 85%", share >= 0.85)
    early, most = minute.worker_bytes[0], max(minute.worker_bytes)
    flat = most < min(1e9, 1.1 * early)
    text = f"{megabytes(early)} at its first results, and at most {megabytes(most)}"
    row("a worker's memory", text, "under 1 GB, and flat", flat)
    if workers > 1:
        two = minute if workers == 2 else run(folder, UAV, trials, device, "--workers", 2)
        one = run(folder, UAV, trials, device, "--workers", 1)
        ratio = one.seconds / two.seconds
        row(
            "two workers against one",
            f"{two.seconds:.1f} s against {one.seconds:.1f} s: **{ratio:.2f}×**",
            "1.8×",
            ratio >= 1.8,
        )


def scale(folder: Path, device: str) -> None:
    heading("large studies, episodes of 5 steps")
    store = folder / "store"

    def resumed(what: str) -> None:
        usage = measured("resume", store)
        text = f"{usage.seconds:.1f} s, {'starting' if usage.started_ray else 'without'} Ray"
        row(f"resuming the complete {what}", text, "seconds, without Ray", usage.seconds < 10 and not usage.started_ray)

    sweep = {"controller.temperature": {"logspace": [0.1, 10, 100]}, "estimator.beta": {"logspace": [1e-5, 1e-3, 100]}}
    points = run(folder, SHORT | {"sweep": sweep}, 20, device)
    text = f"{points.seconds:.1f} s, driver {megabytes(points.driver_bytes)}"
    row("10,000 points × 20 trials", text, "driver under 1 GB", points.driver_bytes < 1e9)
    resumed("10,000 points")
    tenth, million = (run(folder, SHORT, trials, device) for trials in (100_000, 1_000_000))
    row(
        "1,000,000 trials",
        f"{million.seconds:.1f} s, driver {megabytes(million.driver_bytes)}",
        "driver under 1 GB",
        million.driver_bytes < 1e9,
    )
    ratio = million.seconds / tenth.seconds
    row("ten times the trials", f"{ratio:.1f}× the time of 100,000", "at most 11×", ratio <= 11)
    resumed("1,000,000 trials")
    usage = measured("table", store)
    text = f"{usage.seconds:.1f} s, {megabytes(usage.driver_bytes)}"
    row("`table` on 1,000,000 trials", text, "under 10 s and 1 GB", usage.seconds < 10 and usage.driver_bytes < 1e9)
    run(
        folder,
        {"name": "bench", "protocol": "calibration", "route": {"dwell": 4}, "record": {"every": 1}},
        100_000,
        device,
    )
    usage = measured("table", store)
    text = f"{usage.seconds:.1f} s, {megabytes(usage.driver_bytes)}"
    row("`table` on 100,000 curves of 801 points (960 MB)", text, "under 1 GB", usage.driver_bytes < 1e9)
