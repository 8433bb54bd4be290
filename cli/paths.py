from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show, stoppable
from mppilab.study.errors import MppilabError

_TRIALS = "Of each point. By default 200, or as many as a minute computes."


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
        raise MppilabError(f"{differing:,} of the {drawn.attrs['paths']:,} paths differ from the store's trials.")
    say("Every path matches the store, bit for bit.")
