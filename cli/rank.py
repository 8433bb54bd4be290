from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.compare import Direction
from mppilab.cli.output import show_frame
from mppilab.cli.table import Pool


def command(
    store: options.Store,
    along: Annotated[list[str], typer.Option(metavar="AXIS", help="The axis to rank along. Repeat it for a grid.")],
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="A rate or a mean.")] = None,
    direction: Direction = None,
    where: options.Where = None,
    pool: Pool = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
) -> None:
    """Print the points that could be the best, and each one's gap to it."""
    from mppilab.analysis import rank

    frame = rank(store, along, metric, direction=direction, where=where or (), confidence=confidence, pool=pool or ())
    show_frame(frame, format)
