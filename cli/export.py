from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show


def command(
    store: options.Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="A .csv or .parquet file.")],
    where: options.Where = None,
) -> None:
    """Write a row for each trial."""
    from mppilab.analysis import export

    export(store, out, where=where or ())
    show(out)
