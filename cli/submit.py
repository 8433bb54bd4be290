from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import follow_job, say, show


def command(
    store: Annotated[str, typer.Option(metavar="PATH", help="s3://bucket/prefix, or an absolute path on the head.")],
    spec: Annotated[str | None, typer.Argument(help="A spec. Without one, the store is resumed.")] = None,
    address: options.Dashboard = None,
    follow: Annotated[bool, typer.Option("--follow", help="Stream progress, and end with the job's status.")] = False,
    trials: options.Trials = None,
    overrides: options.Set = None,
    trust_code: options.TrustCode = False,
    workers: options.Workers = None,
    device: options.Device = options.Devices.AUTO,
    gpu_fraction: options.GpuFraction = 1.0,
    wait: options.Wait = None,
    timeout: options.Timeout = None,
) -> None:
    """Start a study on a Ray cluster, and print the job's id."""
    from mppilab.workers import submit

    job = submit(
        spec,
        store,
        address,
        trials=trials,
        overrides=overrides or (),
        trust_code=trust_code,
        workers=workers,
        device=device.value,
        gpu_fraction=gpu_fraction,
        wait=wait,
        timeout=timeout,
    )
    show(job)
    if follow:
        follow_job(job, address, say)
