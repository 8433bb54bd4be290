from typing import TYPE_CHECKING

import typer

from mppilab.cli import options
from mppilab.cli.output import say, show, show_frame

if TYPE_CHECKING:
    from mppilab.study.store.reader import Store

_MOST_SHOWN = 40


def _remarks(store: "Store") -> list[str]:
    from mppilab.study.store.failures import failure_texts, failures_in

    lines = "\n".join(failure_texts(store, failures_in(store, store.study.points))).splitlines()
    if not store.study.stops_early:
        return lines
    from mppilab.analysis.deciding.wording import shortfalls  # scipy is slow to import

    return lines + shortfalls(store)


def command(store: options.Store, format: options.Format = options.Formats.TEXT) -> None:
    """Show a store's progress, and under `decide` why each point stopped. The exit status is 1 while it is partial."""
    from mppilab.study import status
    from mppilab.study.store.results import reading

    points = status(store)
    about, done, missing = points.attrs, points["done"].sum(), points["missing"].sum()
    state = f"partial, {done:,} trials done and {missing:,} missing" if missing else f"complete, {done:,} trials"
    if format == options.Formats.TEXT:
        show(f"{about['name']}: {state}")
        points = points.head(_MOST_SHOWN)
    show_frame(points, format)
    if len(points) < about["points"]:
        say(f"These are the first {len(points)} of {about['points']:,} points. --format csv lists them all.")
    if about["being_tuned"]:
        say(f"{about['being_tuned']:,} of {about['points']:,} points are still to be tuned, before their trials run.")
    for sentence in reading(store, _remarks, warn=False):
        say(sentence)
    if missing:
        say(f"The results are partial. Unless a run is writing, go on with: {about['resume']}")
        raise typer.Exit(1)
