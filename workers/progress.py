"""Progress on stderr: a bar in a terminal, plain lines anywhere else."""

import sys
import time
from collections import deque
from datetime import timedelta
from typing import TYPE_CHECKING

from mppilab.study.text import counted
from mppilab.workers.schedule.dispatch import Activity

if TYPE_CHECKING:
    from rich.progress import Progress

_LINE_SECONDS = 5.0
_LOADING_SECONDS = 2.0  # a kept program loads sooner, and is not worth a line
_RATE_SECONDS = 20.0
_SHORTEST_RATE_SECONDS = 1.0
_FEWEST_ARRIVALS = 20


class Display:
    def __init__(self, name: str, shown: bool) -> None:
        self._name, self._shown = " ".join(name.split()), shown
        self._history: deque[tuple[float, int]] = deque()
        self._started = self._printed = time.monotonic()
        self.programs = 1  # that the run needs
        self._compiling_since: float | None = None
        self._said_compiling = False
        self._bar: Progress | None = None
        if shown and sys.stderr.isatty():
            from rich import console, progress

            text = progress.TextColumn("{task.description}", markup=False)
            self._bar = progress.Progress(
                progress.BarColumn(16), text, console=console.Console(stderr=True), transient=True
            )
            self._task = self._bar.add_task("starting", total=None)

    def __enter__(self) -> "Display":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def say(self, message: str) -> None:
        if self._shown:
            print(message, file=sys.stderr, flush=True)

    def _speed(self, done: int, total: int) -> str:
        now, history = time.monotonic(), self._history
        # From when the work began, or two slow trials that end together would look quick.
        if not history or done > history[-1][1]:
            history.append((now, done))
        # Slow trials come one at a time, so a few arrivals are always kept.
        while len(history) > _FEWEST_ARRIVALS and now - history[0][0] > _RATE_SECONDS:
            history.popleft()
        if len(history) < 2 or now - history[0][0] < _SHORTEST_RATE_SECONDS:
            return "running"
        # The usual wait for the next arrival is no slowing down.
        (first, before), last = history[0], history[-1][0]
        rate = (done - before) / (max(last, now - (last - first) / (len(history) - 1)) - first)
        shown, unit = (rate, "s") if rate >= 0.1 else (3600 * rate, "h")
        figure = f"{shown:,.0f}" if shown >= 10 else f"{shown:.2g}"
        return f"{figure} trials/{unit}, {timedelta(seconds=round((total - done) / rate))} left"

    def _mention_compiling(self, compiling: int) -> None:
        now = time.monotonic()
        self._compiling_since = (self._compiling_since or now) if compiling else None
        if self._compiling_since and now - self._compiling_since >= _LOADING_SECONDS and not self._said_compiling:
            self._said_compiling = True
            self.say(f"{self._name}: compiling {counted(self.programs, 'program')}")

    def update(self, done: int, total: int, activity: Activity) -> None:
        now, (workers, compiling, awaited) = time.monotonic(), activity
        if compiling == workers:
            self._history.clear()  # compiling is no part of the rate
            state = "compiling" if workers else f"waiting for {awaited}"
        else:
            state = self._speed(done, total) + (f", {compiling} compiling" if compiling and self._bar else "")
        text = f"{done:,}/{total:,} trials, {state}"
        if self._bar:
            self._bar.update(self._task, completed=done, total=total, description=text)
            return
        self._mention_compiling(compiling)
        if state != "compiling" and now - self._printed >= _LINE_SECONDS:
            self._printed = now
            self.say(f"{self._name}: {text}, {counted(workers, 'worker')}")

    def finish(self, done: int) -> None:
        self.say(f"{self._name}: computed {done:,} trials in {time.monotonic() - self._started:.1f} s")
