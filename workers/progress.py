"""Progress on stderr: a bar in a terminal, plain lines anywhere else."""

import sys
import time
from collections import deque
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LINE_SECONDS = 5.0
_RATE_SECONDS = 20.0
_SHORTEST_RATE_SECONDS = 1.0


class Display:
    def __init__(self, name: str, shown: bool) -> None:
        self._name, self._shown = " ".join(name.split()), shown
        self._history: deque[tuple[float, int]] = deque()
        self._started = self._printed = time.monotonic()
        self._bar: Progress | None = None
        if shown and sys.stderr.isatty():
            text = TextColumn("{task.description}", markup=False)
            self._bar = Progress(BarColumn(16), text, console=Console(stderr=True), transient=True)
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

    def update(self, done: int, total: int, workers: int) -> None:
        now = time.monotonic()
        if done and self._history and done == self._history[0][1]:
            self._history.clear()  # the clock starts when results flow, after compiling
        if done:
            self._history.append((now, done))
            while now - self._history[0][0] > _RATE_SECONDS:
                self._history.popleft()
        then, earlier = self._history[0] if self._history else (now, done)
        if done > earlier and now - then >= _SHORTEST_RATE_SECONDS:
            rate = (done - earlier) / (now - then)
            left = timedelta(seconds=round((total - done) / rate))
            state = f"{rate:,.{1 if rate < 10 else 0}f} trials/s, {left} left"
        else:
            state = "waiting for a worker" if not workers else "running" if done else "compiling"
        text = f"{done:,}/{total:,} trials, {state}"
        if self._bar:
            self._bar.update(self._task, completed=done, total=total, description=text)
        elif now - self._printed >= _LINE_SECONDS:
            self._printed = now
            self.say(f"{self._name}: {text}, {workers} worker{'s' * (workers != 1)}")

    def finish(self, done: int) -> None:
        self.say(f"{self._name}: computed {done:,} trials in {time.monotonic() - self._started:.1f} s")
