"""How many workers one driver can feed. A real Ray actor returns real results at once, into a real store."""

import contextlib
import pickle
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from timing import heading, row

from mppilab.study.description import Study
from mppilab.study.machine.devices import Device
from mppilab.study.spec.load import load_study
from mppilab.study.stored_size import one_trial_bytes
from mppilab.workers.cluster.connection import Connection
from mppilab.workers.cluster.trial_runner import TrialRunner
from mppilab.workers.options import Options
from mppilab.workers.runner import execute
from mppilab.workers.schedule.pool import Computed, Joined, Loaded, Pool, Reply, Supply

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


class _ManyAsOne:
    """Many workers to the dispatcher, whose requests all go to one real actor."""

    on_gpus = False

    def __init__(self, real: Any, sizes: list[int]) -> None:
        self._real, self._sizes, self._actor = real, sizes, real.hire()
        self._points: dict[int, int] = {}
        self._askers: deque[int] = deque()
        self._joined: list[tuple[int, Reply]] = []
        while not real.replies(1):
            pass

    def supply(self) -> Supply:
        return Supply(WORKERS)

    def hire(self) -> int:
        self._points[worker := len(self._points)] = 0
        self._joined.append((worker, Joined("bench")))
        return worker

    def dismiss(self, worker: int) -> None:
        """The crew passes over its late replies."""

    def load(self, worker: int, points: Sequence[Any]) -> None:
        self._points[worker] = len(points)
        self._askers.append(worker)
        self._real.load(self._actor, points)

    def run(self, worker: int, first: int, count: int) -> None:
        self._sizes.append(self._points[worker] * count)
        self._askers.append(worker)
        self._real.run(self._actor, first, (self._points[worker], count))

    def replies(self, timeout: float) -> list[tuple[int, Reply]]:
        replies, self._joined = self._joined, []
        while self._askers and (more := self._real.replies(0 if replies else timeout)):
            replies += [(self._askers.popleft(), reply) for _, reply in more]
        return replies


def ceiling(folder: Path) -> None:
    """The blocks are sized as for 250 workers that run at this machine's speed."""
    study = load_study("terminal-cost", trials=3_000_000)
    runner, samples = TrialRunner(study.protocol, study.files, Device("cpu")), []
    for first in (0, 3):
        runner.load([point.settings for point in study.points[first : first + 3]])
        samples.append(runner.run(0, _SAMPLE_TRIALS))
    trial_seconds = sum(each.seconds for each in samples) / (6 * _SAMPLE_TRIALS)
    platform, blocks, started = samples[0].platform, [], []

    stock = folder / "stock.pickle"
    stock.write_bytes(pickle.dumps(_stock(samples[0].arrays)))

    class AtOnce:
        def __init__(self, *_: Any) -> None:
            self.held = pickle.loads(stock.read_bytes())

        def set_up(self) -> Joined:
            return Joined("bench")

        def load(self, points: list[Any]) -> Loaded:
            return Loaded()

        def run(self, first: int, request: tuple[int, int]) -> Computed:
            (points, count), start = request, first % (_STOCK_TRIALS // 2)
            results = {name: each[:points, start : start + count].copy() for name, each in self.held.items()}
            return Computed(results, trial_seconds * count * points, 1, platform)

    @contextlib.contextmanager
    def instant_pool(study: Study, options: Options) -> Iterator[Pool]:
        with Connection(replace(options, workers=1)) as connection:
            connection.connect()
            from mppilab.workers.cluster.pool import RayPool

            real = RayPool(Device("cpu"), lambda: Supply(1), AtOnce).serving(study.protocol, study.files)
            pool = _ManyAsOne(real, blocks)
            started.append(time.perf_counter())
            yield pool
            started.append(time.perf_counter())

    execute(study, folder / "ceiling", Options(), progress=False, open_pool=instant_pool)
    elapsed, trials = started[1] - started[0], sum(blocks)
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
