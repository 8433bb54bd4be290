"""Progress on stderr, also from the process that computes: a bar in a terminal, plain lines anywhere else."""

import contextlib
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mppilab.study.kinds.closed_loop.programs.replayed_path import Tell

_LOOK_SECONDS, _FIRST_LINE_SECONDS, _LINE_SECONDS = 0.1, 1.0, 5.0
_COUNTED = ("steps", "trials", "frames")


@dataclass(frozen=True)
class _Noticeboard:
    """Holds the latest progress. It is a file, so that another process can write to it."""

    path: Path

    def __call__(self, doing: str, done: int, total: int) -> None:
        with contextlib.suppress(OSError):
            self.path.write_text(f"{doing} {done} {total}\n")

    def read(self) -> tuple[str, int, int | None] | None:
        if not (line := self.path.read_text()).endswith("\n"):
            return None
        doing, done, total = line.split()
        return (
            (f"{int(done):,}/{int(total):,} {doing}", int(done), int(total)) if doing in _COUNTED else (doing, 0, None)
        )


def silently(doing: str, done: int, total: int) -> None:
    """Ignores progress, for when it is not shown."""


def _watch(name: str, board: _Noticeboard, ended: threading.Event) -> None:
    from rich import console, progress  # the computing process imports this file too

    columns = progress.BarColumn(16), progress.TextColumn("{task.description}", markup=False)
    bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False)
    task, due = bar.add_task("starting", total=None), time.monotonic() + _FIRST_LINE_SECONDS
    said = None
    with bar if sys.stderr.isatty() else contextlib.nullcontext():
        while not ended.wait(_LOOK_SECONDS):
            if notice := board.read():
                bar.update(task, description=notice[0], completed=notice[1], total=notice[2])
                if not sys.stderr.isatty() and time.monotonic() > due and notice != said:
                    due, said = time.monotonic() + _LINE_SECONDS, notice
                    print(f"{name}: {notice[0]}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_progress(name: str, shown: bool) -> Iterator[Tell]:
    if not shown:
        yield silently
        return
    with tempfile.TemporaryDirectory(prefix="mppilab-progress-") as folder:
        board, ended = _Noticeboard(Path(folder, "notice")), threading.Event()
        board.path.touch()
        (watcher := threading.Thread(target=_watch, args=(name, board, ended), daemon=True)).start()
        try:
            yield board
        finally:
            ended.set()
            watcher.join()
