import typer

from mppilab.cli import options
from mppilab.cli.output import say, show


def command(store: options.Store) -> None:
    """Check every file of a store against its checksum."""
    from mppilab.study import verify

    damage = verify(store)
    for row in damage.itertuples():
        show(
            f"{row.file} is {row.problem}: "
            + (f"{row.point}, trials {row.trials}" if row.trials else "no trial is lost")
        )
    show(f"{damage.attrs['sound']:,} trials are sound, and {damage['file'].nunique() or 'no'} file(s) are damaged")
    if not damage.empty:
        say(f"To mend it: {damage.attrs['resume']}")
        raise typer.Exit(1)
