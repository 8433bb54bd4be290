"""`replay` and `paths` as whole commands, with their figures."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import heading, row, seconds

COMMAND = [sys.executable, "-P", "-m", "mppilab.cli"]
STEPS = 628
ROUNDS = 3


def timed(*arguments: object, cache: Path) -> tuple[float, float]:
    """Seconds on the clock, and on the processor."""

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command, before = [*COMMAND, *map(str, arguments)], used()
    environment = os.environ | {"MPPILAB_CACHE": str(cache)}
    return seconds(lambda: subprocess.run(command, env=environment, capture_output=True, check=True)), used() - before


def spelled(times: tuple[float, float]) -> str:
    return "{:.1f} s ({:.1f} s of CPU)".format(*times)


def replaying(folder: Path) -> None:
    heading("replay and paths")
    cache, out, times = folder / "programs", folder / "figure.png", {}
    for steps in (STEPS, 10 * STEPS):
        spec, store = folder / "flight.yaml", folder / f"flight-{steps}"
        spec.write_text(
            f"trials: 1\nkeep.paths: 0\nenvironment: {{base: quadrotor, max_steps: {steps}}}\n"
            "controller: {covariance: fixed, fixed_std: [2, 1, 1, 0.3], rollouts: 256, horizon: 30, temperature: 5, "
            "lambda0: 0.1}"
        )
        timed("run", spec, "--store", store, "--workers", 1, cache=cache)
        if not times:
            row(
                "the first `replay` of a `quadrotor`",
                spelled(timed("replay", store, "--trial", 0, "--out", out, cache=cache)),
            )
        times[steps] = min(timed("replay", store, "--trial", 0, "--out", out, cache=cache) for _ in range(ROUNDS))
        row(f"`replay` of {steps:,} steps", spelled(times[steps]))
    ratio = times[10 * STEPS][0] / times[STEPS][0]
    row("ten times the steps", f"{ratio:.2f} times as long", "2", ratio <= 2)
    timed("run", "terminal-cost", "--store", demo := folder / "demo", "--trials", 200, cache=cache)
    for when in ("the first time", "again"):
        took = timed("paths", demo, "--trials", 200, "--out", out, cache=cache)
        row(f"`paths`, 200 trials at 6 points, {when}", spelled(took), "30 s", took[0] < 30)
    row("`paths`, the kept trials at 6 points", spelled(timed("paths", demo, "--out", out, cache=folder / "empty")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        replaying(Path(scratch))
