from mppilab.cli import options
from mppilab.cli.output import show


def command(job: options.Job, address: options.Dashboard = None) -> None:
    """Stop a job. What it has finished is kept."""
    from mppilab.workers import stop

    show(f"{job}: {stop(job, address)}")
