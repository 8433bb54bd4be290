from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show_frame, stoppable


def command(
    store: options.Store,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="The measure of quality.")] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Draw it too, as a .png, .pdf or .svg.")] = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
    trust_code: options.TrustCode = False,
) -> None:
    """Time each point's control step on this machine, beside its quality."""
    from mppilab.analysis import timing

    with stoppable():
        frame = timing(store, metric, out, where=where or (), confidence=confidence, trust_code=trust_code)
    show_frame(frame, format)
    if out is not None:
        say(f"drew {out}")
