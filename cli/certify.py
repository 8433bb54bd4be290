from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show_frame


def command(
    spec: Annotated[str | None, typer.Argument(help="A spec. By default, the store's own.")] = None,
    store: Annotated[str | None, typer.Option(metavar="PATH", help="A calibration store, to fit C to.")] = None,
    constants: Annotated[
        list[str] | None, typer.Option("--constant", metavar="NAME=VALUE", help="A contraction constant.")
    ] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Draw the penalty curves of --store.")] = None,
    overrides: options.Set = None,
    where: options.Where = None,
    trust_code: options.TrustCode = False,
    format: options.Format = options.Formats.TEXT,
) -> None:
    """Evaluate the paper's conditions, bounds and design rules."""
    from mppilab.analysis import certify

    rows = certify(
        spec,
        store,
        constants=constants or (),
        overrides=overrides or (),
        where=where or (),
        out=out,
        trust_code=trust_code,
    )
    show_frame(rows, format)
