from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import follow_job, show


def command(
    job: options.Job,
    address: options.Dashboard = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Go on until the job ends, and end with its status.")
    ] = False,
) -> None:
    """Print what a job has printed."""
    from mppilab.workers import logs

    if follow:
        follow_job(job, address, show)
    else:
        print(logs(job, address), end="")
