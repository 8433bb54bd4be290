from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show_frame

_METRIC = "A rate, a mean or an outcome. By default a failure that some trials meet."


def command(
    store: options.Store,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help=_METRIC)] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="A .png, .pdf or .svg file.")] = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
    trust_code: options.TrustCode = False,
) -> None:
    """Print which draws drive a metric, and a rule for a failure."""
    from mppilab.analysis import explain

    frame = explain(store, metric, out, where=where or (), confidence=confidence, trust_code=trust_code)
    show_frame(frame, format)
    for finding in frame.attrs["findings"] if format in (options.Formats.CSV, options.Formats.JSON) else ():
        say(finding)
