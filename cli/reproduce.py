import functools
from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, stoppable


def command(
    out: Annotated[str, typer.Option(metavar="DIR", help="For the stores, the figures and the table.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Only 20 trials a point. A later full run keeps them.")
    ] = False,
    workers: options.Workers = None,
) -> None:
    """Run every experiment of the paper, and set its values against ours."""
    from mppilab.analysis import reproduce
    from mppilab.analysis.paper.reproduction import in_sections
    from mppilab.workers import run_all

    with stoppable(go_on="run the same command again"):
        claims = reproduce(out, functools.partial(run_all, workers=workers), quick=quick)
    print(in_sections(claims, "text"), flush=True)
    say(f"n/c: cannot be compared, because the paper omits the set-up. The figures and the reasons are in {out}")
