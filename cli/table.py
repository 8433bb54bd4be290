from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show, show_frame

Pool = Annotated[list[str] | None, typer.Option(metavar="AXIS", help="One estimate over this axis, such as seed.")]


def command(
    store: options.Store,
    metrics: options.Metrics = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
    pool: Pool = None,
    candidates: Annotated[bool, typer.Option("--candidates", help="List all that tuning tried instead.")] = False,
) -> None:
    """Print estimates with their intervals, and any tuned values."""
    from mppilab.analysis import table, tuning

    for_people = format not in (options.Formats.CSV, options.Formats.JSON)
    if candidates:
        tried = tuning.candidates(store, where=where or ())
        show_frame(tried.rename(columns=tuning.short_key) if for_people else tried, format)
        return
    show_frame(table(store, metrics=metrics, where=where or (), confidence=confidence, pool=pool or ()), format)
    if for_people and len(chosen := tuning.choices_in(store, where or ())):
        show("")
        show_frame(chosen, format)
