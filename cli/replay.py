from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show, stoppable
from mppilab.study.errors import MppilabError

_TRIAL = "A number, worst, median, an outcome's name, failed, or disagree: one point arrives and another does not."


def command(
    store: options.Store,
    trial: Annotated[str, typer.Option(metavar="WHICH", help=_TRIAL)],
    where: options.Where = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="A .png, .pdf, .svg, .gif or .mp4.")] = None,
    episode: options.Episode = None,
    trust_code: options.TrustCode = False,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="What worst and median go by.")] = None,
    states: Annotated[list[str] | None, typer.Option("--state", metavar="NAME", help="Draw only these states.")] = None,
    camera: Annotated[str | None, typer.Option(metavar="NAME", help="One of a MuJoCo model's cameras.")] = None,
) -> None:
    """Draw one stored trial: its kept path, or else computed again and checked."""
    from mppilab.analysis import replay

    with stoppable():
        path = replay(
            store,
            trial,
            out,
            where=where or (),
            episode=episode,
            trust_code=trust_code,
            metric=metric,
            states=states or (),
            camera=camera,
            progress=True,
        )
    if path.attrs["chosen"]:
        say(f"Trial {int(path['trial'])} is {path.attrs['chosen']}.")
    for line in path.attrs["summary"].split("\n"):
        show(line)
    if code := path.attrs.get("for_a_debugger"):
        say("To step through it, run this in Python, from the spec's folder:")
        for line in code.split("\n"):
            say(f"    {line}")
    if not path.attrs["matches"]:
        differing = ", ".join(path.attrs["differing"])
        raise MppilabError(f"it differs from the store in {differing}. It is another run of the same seed.")
    if path.attrs.get("kept"):
        say("The store kept its path, so nothing was computed again.")
    show("It matches the store, bit for bit.")
