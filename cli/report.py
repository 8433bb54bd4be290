from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show, stoppable


def command(
    store: options.Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="An .html file.")] = "report.html",
    metrics: options.Metrics = None,
    along: Annotated[str | None, typer.Option(metavar="AXIS", help="The axis to compare along.")] = None,
    baseline: Annotated[str | None, typer.Option(metavar="LABEL", help="The label to compare with.")] = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    trust_code: options.TrustCode = False,
    no_paths: Annotated[bool, typer.Option("--no-paths", help="Compute no trial again, which is quicker.")] = False,
) -> None:
    """Write the ranking, paths, figures and diagnostics to one offline HTML file."""
    from mppilab.analysis import report

    with stoppable():
        report(
            store,
            out,
            metrics=metrics,
            where=where or (),
            along=along,
            baseline=baseline,
            confidence=confidence,
            trust_code=trust_code,
            paths=not no_paths,
            progress=True,
        )
    show(out)
