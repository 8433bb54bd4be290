from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show_frame

Pool = Annotated[list[str] | None, typer.Option(metavar="AXIS", help="One estimate over this axis, such as seed.")]


def command(
    store: options.Store,
    metrics: options.Metrics = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
    pool: Pool = None,
) -> None:
    """Print estimates with their intervals."""
    from mppilab.analysis import table

    show_frame(table(store, metrics=metrics, where=where or (), confidence=confidence, pool=pool or ()), format)
