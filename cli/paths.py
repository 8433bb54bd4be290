from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show, stoppable
from mppilab.study.errors import MppilabError

_TRIALS = "The first of each point. By default those that the store keeps, or else 200."


def command(
    store: options.Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="A .png, .pdf or .svg file.")] = "paths.png",
    where: options.Where = None,
    trials: Annotated[int | None, typer.Option(metavar="N", parser=options.count, help=_TRIALS)] = None,
    outcome: Annotated[str | None, typer.Option(metavar="NAME", help="Only trials that end so.")] = None,
    states: Annotated[
        list[str] | None, typer.Option("--state", metavar="NAME", help="Bands of these states, in place of a map.")
    ] = None,
    episode: options.Episode = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Draw many trials' paths at once, coloured by outcome."""
    from mppilab.analysis import paths

    with stoppable():
        drawn = paths(
            store,
            out,
            where=where or (),
            trials=trials,
            outcome=outcome,
            states=states or (),
            episode=episode,
            trust_code=trust_code,
            progress=True,
        )
    for line in drawn.attrs["summary"].split("\n"):
        say(line)
    show(out)
    if differing := drawn.attrs["differing"]:
        count = f"{differing:,} of the {drawn.attrs['paths']:,} paths"
        raise MppilabError(f"{count} differ from the store's trials. They are other runs of the same seeds.")
    say("Every path matches the store, bit for bit.")
