from mppilab.cli import options
from mppilab.cli.output import stoppable


def command(
    store: options.Store,
    trials: options.Trials = None,
    trust_code: options.TrustCode = False,
    workers: options.Workers = None,
    device: options.Device = options.Devices.AUTO,
    gpu_fraction: options.GpuFraction = 1.0,
    wait: options.Wait = None,
    address: options.Head = None,
    timeout: options.Timeout = None,
) -> None:
    """Compute what a store is missing, from the store alone."""
    from mppilab.workers import resume

    with stoppable():
        resume(
            store,
            trials=trials,
            trust_code=trust_code,
            address=address,
            workers=workers,
            device=device.value,
            gpu_fraction=gpu_fraction,
            wait=wait,
            timeout=timeout,
        )
