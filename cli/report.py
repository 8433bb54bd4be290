from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show


def command(
    store: options.Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="An .html file.")] = "report.html",
    metrics: options.Metrics = None,
    along: Annotated[str | None, typer.Option(metavar="AXIS", help="The axis to compare along.")] = None,
    baseline: Annotated[str | None, typer.Option(metavar="LABEL", help="The label to compare with.")] = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
) -> None:
    """Write findings, figures and diagnostics to one offline HTML file."""
    from mppilab.analysis import report

    report(store, out, metrics=metrics, where=where or (), along=along, baseline=baseline, confidence=confidence)
    show(out)
