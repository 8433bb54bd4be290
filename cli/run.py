import shlex
from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import say, stoppable


def command(
    spec: options.Spec,
    store: Annotated[str, typer.Option(metavar="PATH", help="A folder, or s3://bucket/prefix.")],
    trials: options.Trials = None,
    overrides: options.Set = None,
    workers: options.Workers = None,
    device: options.Device = options.Devices.AUTO,
    gpu_fraction: options.GpuFraction = 1.0,
    wait: options.Wait = None,
    address: options.Head = None,
    timeout: options.Timeout = None,
) -> None:
    """Start, resume or extend a study."""
    from mppilab.workers.options import Options
    from mppilab.workers.runner import run_spec

    with stoppable():
        run_spec(
            spec, store, Options(workers, device.value, gpu_fraction, address, wait, timeout), trials, overrides or ()
        )
    say(f"Next: mppilab table {shlex.quote(store)}")
