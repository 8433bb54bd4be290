"""How many workers one driver can feed. Real Ray tasks return real results at once, into a real store."""

import contextlib
import pickle
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from timing import heading, row

from mppilab.study.description import Study
from mppilab.study.spec.load import load_study
from mppilab.study.stored_size import one_trial_bytes
from mppilab.workers.cluster.connection import connected
from mppilab.workers.cluster.devices import Device
from mppilab.workers.cluster.task import Computed, run_block
from mppilab.workers.options import Options
from mppilab.workers.runner import execute
from mppilab.workers.schedule.dispatch import Pool

WORKERS = 250
_SAMPLE_TRIALS = 2000
_STOCK_TRIALS = 200_000


def _stock(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Real results, resampled. Floats get fresh low bits, or they would compress better than real ones."""
    generator = np.random.default_rng(0)
    picks = generator.integers(_SAMPLE_TRIALS, size=_STOCK_TRIALS)
    jitter = 1 + 1e-3 * generator.random(_STOCK_TRIALS, np.float32)
    smooth = {name for name, each in arrays.items() if each.dtype.kind == "f"} - {"terminal_cost"}
    return {name: each[:, picks] * jitter if name in smooth else each[:, picks] for name, each in arrays.items()}


def ceiling(folder: Path) -> None:
    """The blocks are sized as for 250 workers that run at this machine's speed."""
    study = load_study("terminal-cost", trials=3_000_000)
    pairs = [[point.settings for point in study.points[first : first + 3]] for first in (0, 3)]
    samples: list[Any] = [run_block(points, {}, 0, _SAMPLE_TRIALS, Device("cpu")) for points in pairs]
    trial_seconds = sum(each.seconds for each in samples) / (6 * _SAMPLE_TRIALS)
    arrays, platform, blocks, started = samples[0].arrays, samples[0].platform, [], []

    stock = folder / "stock.pickle"
    stock.write_bytes(pickle.dumps(_stock(arrays)))

    def at_once(points: list[Any], files: Any, first: int, count: int, device: Device) -> Computed:
        # Ray sends this function anew, so the worker keeps the stock on a module that lasts.
        held = vars(sys).get("stock") or vars(sys).setdefault("stock", pickle.loads(stock.read_bytes()))
        start = first % (_STOCK_TRIALS // 2)
        results = {name: each[: len(points), start : start + count].copy() for name, each in held.items()}
        return Computed(results, trial_seconds * count * len(points), 1, platform)

    @contextlib.contextmanager
    def instant_pool(study: Study, options: Options) -> Iterator[Pool]:
        from mppilab.workers.cluster.pool import RayPool

        class Wide(RayPool):
            def slots(self) -> int:
                return WORKERS

            def start(self, block: Any) -> Any:
                blocks.append(block)
                return super().start(block)

        with connected(replace(options, workers=1)):
            started.append(time.perf_counter())
            yield Wide(study, Device("cpu"), at_once)
            started.append(time.perf_counter())

    execute(study, folder / "ceiling", Options(), progress=False, open_pool=instant_pool)
    elapsed, trials = started[1] - started[0], sum(block.size for block in blocks)
    fed = trials * trial_seconds / elapsed
    heading("the driver's ceiling")
    megabytes = trials * one_trial_bytes(study) / 1e6
    row(
        "workers that return at once",
        f"{len(blocks) / elapsed:.0f} blocks, {trials / elapsed:,.0f} trials and {megabytes / elapsed:.0f} MB a second",
    )
    row(
        "CPU workers that one driver can feed on `terminal-cost`",
        f"**{fed:.0f}**, at {1 / trial_seconds:,.0f} trials a second each",
        "at least 250",
        fed >= WORKERS,
    )
