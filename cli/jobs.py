from mppilab.cli import options
from mppilab.cli.output import show_frame


def command(address: options.Dashboard = None, format: options.Format = options.Formats.TEXT) -> None:
    """List a cluster's mppilab jobs."""
    from mppilab.workers import jobs

    show_frame(jobs(address), format)
