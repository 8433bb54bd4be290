from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show
from mppilab.study.errors import MppilabError


def command(
    store: options.Store,
    trial: Annotated[int, typer.Option(metavar="N", help="The trial's number.")],
    where: options.Where = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Draw it to a .png, .pdf, .svg or .gif.")] = None,
    episode: Annotated[int | None, typer.Option(metavar="N", help="Of a learning trial. By default the last.")] = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Compute one stored trial again, confirm that it matches, and draw its path."""
    from mppilab.analysis import replay

    path = replay(store, trial, out, where=where or (), episode=episode, trust_code=trust_code)
    show(path.attrs["summary"])
    if not path.attrs["matches"]:
        raise MppilabError(f"it differs from the store in {', '.join(path.attrs['differing'])}.")
    show("It matches the store, bit for bit.")
