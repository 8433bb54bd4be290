from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show_frame
from mppilab.cli.table import Pool


def command(
    store: options.Store,
    requirements: Annotated[
        list[str] | None,
        typer.Argument(help='Such as "collision_rate <= 0.01", in quotes. By default, those of the spec\'s `decide`.'),
    ] = None,
    where: options.Where = None,
    confidence: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="The level of each one-sided bound: 0.95, or that of the spec's `decide`."),
    ] = None,
    pool: Pool = None,
    format: options.Format = options.Formats.TEXT,
) -> None:
    """Judge each point against limits on its metrics. The exit status is 0 only if all are met."""
    from mppilab.analysis import require

    frame = require(store, requirements or (), where=where or (), confidence=confidence, pool=pool or ())
    show_frame(frame, format)
    if (frame["verdict"] != "met").any():
        raise typer.Exit(1)
