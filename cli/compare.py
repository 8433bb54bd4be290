from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show_frame


def command(
    store: options.Store,
    along: Annotated[str, typer.Option(metavar="AXIS", help="The axis to compare along.")],
    baseline: Annotated[str, typer.Option(metavar="LABEL", help="The label that is subtracted from the others.")],
    metrics: options.Metrics = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
) -> None:
    """Print paired differences against a baseline, with tests."""
    from mppilab.analysis import compare

    show_frame(compare(store, along, baseline, metrics=metrics, where=where or (), confidence=confidence), format)
