"""How to run, as opposed to what: nothing here changes a study's meaning."""

from dataclasses import dataclass

from mppilab.study.errors import InputError

DEFAULT_WAIT_SECONDS = 900.0


@dataclass(frozen=True)
class Options:
    workers: int | None = None
    device: str = "auto"
    gpu_fraction: float = 1.0
    address: str | None = None
    wait: float | None = None  # seconds to wait for a first worker, or after the last is lost
    timeout: float | None = None  # for one trial; by default it follows from the trial's size

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be at least 1, not {self.workers}.")
        if self.device not in ("auto", "cpu", "gpu"):
            raise InputError(f"--device must be auto, cpu or gpu, not {self.device!r}.")
        if not 0.01 <= self.gpu_fraction <= 1:
            raise InputError(f"--gpu-fraction must lie between 0.01 and 1, not {self.gpu_fraction:g}.")
        if self.wait is not None and not self.wait >= 0:
            raise InputError(f"--wait must be a number of seconds, not {self.wait:g}.")
        if self.timeout is not None and not self.timeout > 0:
            raise InputError(f"--timeout must be a positive number of seconds, not {self.timeout:g}.")
