"""Shows a run's progress: as a bar in a terminal or a notebook, and as plain lines on stderr anywhere else."""

import html
import sys
import time
import uuid
from collections import deque
from datetime import timedelta
from typing import Any

from mppilab.study.text import counted
from mppilab.workers.schedule.dispatch import Activity

_LINE_SECONDS = 5.0
_LOADING_SECONDS = 2.0  # a kept program loads sooner, and is not worth a line
_RATE_SECONDS = 20.0
_SHORTEST_RATE_SECONDS = 1.0
_FEWEST_ARRIVALS = 20
_NOTEBOOK_SECONDS = 0.5  # between redraws, each of which is a message to the browser


class _TerminalBar:
    def __init__(self) -> None:
        from rich import console, progress

        text = progress.TextColumn("{task.description}", markup=False)
        self._bar = progress.Progress(
            progress.BarColumn(16), text, console=console.Console(stderr=True), transient=True
        )
        self._task = self._bar.add_task("starting", total=None)

    def start(self) -> None:
        self._bar.start()

    def update(self, done: int, total: int, text: str) -> None:
        self._bar.update(self._task, completed=done, total=total, description=text)

    def stop(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """One output of the running cell, redrawn in place and emptied at the end."""

    def __init__(self, shell: Any) -> None:
        self._publisher = shell.display_pub
        self._output = {"display_id": uuid.uuid4().hex}
        self._drawn_at = time.monotonic()

    def start(self) -> None:
        self._publisher.publish(self._content("<progress></progress>", "starting"), transient=self._output)

    def update(self, done: int, total: int, text: str) -> None:
        if time.monotonic() - self._drawn_at >= _NOTEBOOK_SECONDS:
            self._drawn_at = time.monotonic()
            self._redraw(self._content(f'<progress value="{done}" max="{total}"></progress>', text))

    def stop(self) -> None:
        self._redraw({"text/plain": ""})

    def _redraw(self, content: dict[str, str]) -> None:
        self._publisher.publish(content, transient=self._output, update=True)

    @staticmethod
    def _content(bar: str, text: str) -> dict[str, str]:
        return {"text/html": f"{bar} {html.escape(text)}", "text/plain": text}


def _bar_for_here() -> _TerminalBar | _NotebookBar | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):  # IPython in a terminal has none
        return _NotebookBar(shell)
    return _TerminalBar() if sys.stderr.isatty() else None


class Display:
    def __init__(self, name: str, shown: bool, compiles: bool = True) -> None:
        """Without `compiles`, a worker that is getting ready is only importing the user's code."""
        self._getting_ready = "compiling" if compiles else "starting"
        self._name, self._shown = " ".join(name.split()), shown
        self._history: deque[tuple[float, int]] = deque()
        self._started = self._printed = time.monotonic()
        self.programs = 1  # how many programs the run needs
        self._compiling_since: float | None = None
        self._said_compiling = not compiles
        self._bar = _bar_for_here() if shown else None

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
            state = self._getting_ready if workers else f"waiting for {awaited}"
        else:
            state = self._speed(done, total) + (
                f", {compiling} {self._getting_ready}" if compiling and self._bar else ""
            )
        text = f"{done:,}/{total:,} trials, {state}"
        if self._bar:
            self._bar.update(done, total, text)
            return
        self._mention_compiling(compiling)
        if state != self._getting_ready and now - self._printed >= _LINE_SECONDS:
            self._printed = now
            self.say(f"{self._name}: {text}, {counted(workers, 'worker')}")

    def finish(self, done: int) -> None:
        self.say(f"{self._name}: computed {done:,} trials in {time.monotonic() - self._started:.1f} s")
