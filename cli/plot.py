from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show


def command(
    store: options.Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="A .png, .pdf or .svg file.")] = "plot.png",
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="A metric, or a stored curve.")] = None,
    kind: Annotated[
        str,
        typer.Option(
            "--kind", metavar="KIND", help="auto, intervals, line, heatmap, curves, cells, outcomes or tuning."
        ),
    ] = "auto",
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
) -> None:
    """Draw the figure that fits the sweep."""
    from mppilab.analysis import plot

    plot(store, out, metric=metric, kind=kind, where=where or (), confidence=confidence)
    show(out)
