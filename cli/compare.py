from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show_frame
from mppilab.cli.table import Pool

Direction = Annotated[str | None, typer.Option(metavar="min|max", help="Which is better, where that is not known.")]


def command(
    store: options.Store,
    along: Annotated[str, typer.Option(metavar="AXIS", help="The axis to compare along.")],
    baseline: Annotated[str, typer.Option(metavar="LABEL", help="The label that is subtracted from the others.")],
    metrics: options.Metrics = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
    pool: Pool = None,
    margin: Annotated[float | None, typer.Option(metavar="X", help="Add a verdict. Within ±X is equivalent.")] = None,
    direction: Direction = None,
) -> None:
    """Print paired differences against a baseline, with tests."""
    from mppilab.analysis import compare

    frame = compare(
        store,
        along,
        baseline,
        metrics=metrics,
        where=where or (),
        confidence=confidence,
        pool=pool or (),
        margin=margin,
        direction=direction,
    )
    show_frame(frame, format)
