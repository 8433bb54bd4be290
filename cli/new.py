import shlex
from typing import Annotated

import typer

from mppilab.cli.output import say, show


def command(
    name: Annotated[str, typer.Argument(help="The spec is written to NAME.yaml.")],
    system: Annotated[bool, typer.Option("--system", help="Also write a system of your own, to NAME.py.")] = False,
    like: Annotated[str | None, typer.Option(metavar="STUDY", help="Copy this bundled study.")] = None,
    function: Annotated[bool, typer.Option("--function", help="Also write a plain Python trial, to NAME.py.")] = False,
) -> None:
    """Write a starter spec, and a JSON Schema with which an editor completes its keys."""
    from mppilab.study import new

    written = new(name, system=system, like=like, function=function)
    for path in written:
        show(str(path))
    spec = written[0]
    say(f"Next: mppilab run {shlex.quote(str(spec))} --store {shlex.quote(str(spec.with_suffix('.zarr')))}")
