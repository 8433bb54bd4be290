from typing import Annotated

from typer import Argument, Option

from mppilab.cli.output import say, show
from mppilab.study.text import counted


def command(
    file: Annotated[str, Argument(help="A CSV or Parquet file with a row for each run.")],
    store: Annotated[str, Option(help="A new folder, or s3://bucket/prefix.")],
    axis: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column that tells groups apart. Repeat it for more.")
    ] = None,
    trial: Annotated[
        str | None, Option(metavar="COLUMN", help="The column that pairs runs. Without it they are unpaired.")
    ] = None,
) -> None:
    """Make a store of results from elsewhere."""
    from mppilab.study import import_results

    groups = import_results(file, store, axes=axis or (), trial=trial)
    pairing = f"paired by {groups.attrs['paired_by']}" if trial else "unpaired"
    say(f"{counted(groups['done'].sum(), 'run')} in {counted(len(groups), 'group')}, {pairing}.")
    say(f"Results: {', '.join(groups.attrs['results'])}.")
    show(store)
