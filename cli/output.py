"""Results go to stdout, and everything else to stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import typer

from mppilab.study.text import one_line

if TYPE_CHECKING:
    import pandas as pd


def show(line: str) -> None:
    print(one_line(line.rstrip("\n")), flush=True)


def say(line: str) -> None:
    print(one_line(line.rstrip("\n")), file=sys.stderr, flush=True)


def show_frame(frame: "pd.DataFrame", format: str) -> None:
    from mppilab.analysis import render

    print(render(frame, format), flush=True)


@contextlib.contextmanager
def stoppable(go_on: str | None = None) -> Iterator[None]:
    """Turns Ctrl-C inside the block into a message and exit status 1, and sends stray output to stderr."""
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Ray prints its own notices
            yield
    except KeyboardInterrupt as stop:
        say(f"stopped. To go on, {go_on}." if go_on else str(stop) or "stopped before anything was computed.")
        raise typer.Exit(1) from None


def follow_job(job: str, address: str | None, write: Callable[[str], None]) -> None:
    from mppilab.workers.submitted.commands import follow

    try:
        follow(job, address, write)
    except KeyboardInterrupt:
        say(f"{job} goes on. `mppilab logs` follows it again, and `mppilab stop` stops it.")
        raise typer.Exit(1) from None
