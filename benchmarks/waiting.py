"""What a user waits for, as ratios: a first run from an empty cache, and later commands on their own code."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from commands import COMMAND, measured
from timing import heading, row, seconds

ROUNDS = 3
TASKS = ("pendulum", "cartpole", "drone", "forest", "racecar", "quadrotor", "crowd", "hopper", "pusher")
KNOTS = {"covariance": "fixed", "fixed_std": 0.7, "rollouts": 64, "horizon": 12, "knots": 6}
# Few and short trials, so that all of the time is waiting.
SYSTEMS = {
    "the bundled `uav`": {"environment": {"base": "uav", "max_steps": 5}},
    "a user's file": {"environment": {"base": str(Path(__file__).with_name("own_uav.py")), "max_steps": 5}},
    "`hopper`": {"environment": {"base": "hopper", "max_steps": 5}, "controller": KNOTS},
}


def timed(*command: object) -> float:
    return seconds(lambda: subprocess.run(list(map(str, command)), capture_output=True, check=True))


def first_blocks(folder: Path, tasks: tuple[str, ...] = TASKS) -> None:
    """The imports are timed before and after each task, since the machine's speed drifts."""
    heading("from an empty cache to the first stored block, against the bare imports")
    imports = sys.executable, "-P", "-c", "import jax, ray, xarray, zarr"
    before = timed(*imports)
    for task in tasks:
        store = folder / f"first-{task}"
        with mock.patch.dict(os.environ, MPPILAB_CACHE=str(folder / f"cache-{task}")):
            first = measured("run", task, "--trials", 1, "--workers", 1, "--store", store, store=store).first_stored
        after = timed(*imports)
        bare, before = (before + after) / 2, after
        row(f"`{task}`", f"{first:.1f} s against {bare:.1f} s: **{first / bare:.1f}×**", "8×", first <= 8 * bare)


def second_commands(folder: Path) -> None:
    """The systems take turns. The first round fills the cache, and the median of the others counts."""
    heading("a command with its program kept, against the bundled system's")
    store, out = folder / "second", ("--trust-code", "--out", folder / "second.png")
    commands = {
        "run": (folder / "second.json", "--trials", 2, "--workers", 1, "--store", store),
        "replay": (store, "--trial", 0, *out),
        "paths": (store, *out),
    }
    times: dict[str, dict[str, list[float]]] = {command: {name: [] for name in SYSTEMS} for command in commands}
    with mock.patch.dict(os.environ, MPPILAB_CACHE=str(folder / "cache-second")):
        for _ in range(1 + ROUNDS):
            for name, spec in SYSTEMS.items():
                # Kept paths would be drawn without any program.
                (folder / "second.json").write_text(json.dumps(spec | {"keep": {"paths": 0}}))
                shutil.rmtree(store, ignore_errors=True)
                for command, arguments in commands.items():
                    times[command][name].append(timed(*COMMAND, command, *arguments))
    for command, taken in times.items():
        (_, bundled), *others = ((name, statistics.median(each[1:])) for name, each in taken.items())
        for name, own in others:
            text = f"{own:.1f} s against {bundled:.1f} s: **{own / bundled:.2f}×**"
            row(f"`{command}` of {name}", text, "1.3×", own <= 1.3 * bundled)


def waiting(folder: Path) -> None:
    second_commands(folder)
    first_blocks(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        waiting(Path(scratch))
