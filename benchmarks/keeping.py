"""What kept paths cost a study, and `explain` on a million trials."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import heading, row

from mppilab.study.kinds.closed_loop.programs.compute import LoopRunner, program_for
from mppilab.study.kinds.kept_paths import keeping, kept_count
from mppilab.study.kinds.plain.parameter_draws import draws_of
from mppilab.study.machine.devices import Device, start_jax
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import writing
from mppilab.study.trials.groups import sharing_groups
from mppilab.study.variables import as_result

COVARIANCES = {"controller.covariance": ["adaptive", "fixed", "oracle"]}
# Each with the trials of a block, which takes about a second.
STUDIES = {
    "MPPI at 3 points": ({"trials": 12_000, "sweep": COVARIANCES}, 200),
    "LQR, whose steps are the cheapest, at 3 points": (
        {"trials": 24_000, "controller": "lqr", "sweep": COVARIANCES},
        4000,
    ),
    "MPPI at 256 points": ({"trials": 280, "sweep": {"controller.temperature": {"logspace": [0.1, 10, 256]}}}, 70),
}


def cost_of_keeping(spec: dict, block: int, folder: Path) -> tuple[float, float]:
    """Processor seconds of computing and writing, with the paths and with no log at all. They take turns by block."""
    study, spent = load_study(spec), {True: 0.0, False: 0.0}
    groups = sharing_groups(enumerate(point.settings for point in study.points), study.files)
    with writing(open_backend(folder / "with")) as keeper, writing(open_backend(folder / "without")) as other:
        writers = {True: keeper, False: other}
        for writer in writers.values():
            writer.prepare(study)
        for group in groups:
            points = [study.points[number] for number in group.points]
            settings = [keeping(point.settings, kept_count(study)) for point in points]
            runner, (program, operands) = (
                LoopRunner(settings, study.files, None),
                program_for(settings, study.files, logs=False),
            )
            program.compile()
            for first in range(0, study.trials, block):
                for keeps, writer in writers.items():
                    began = time.process_time()
                    arrays = runner.run(first, block) if keeps else program.run(operands, first, block)
                    arrays["computed_by"] = np.zeros((len(points), block), np.int16)
                    own = ({name: each[i] for name, each in arrays.items()} for i in range(len(points)))
                    writer.write([Piece(point, first, values) for point, values in zip(points, own, strict=True)])
                    spent[keeps] += time.process_time() - began
        began = time.process_time()
        keeper.label_paths()
        return spent[True] + time.process_time() - began, spent[False]


def explaining_a_million(folder: Path) -> tuple[float, float, float]:
    """Seconds on the clock and on the processor, and bytes. The results are made up, with a box in two draws."""
    (folder / "sim.py").write_text("def episode(seed, **draws):\n    return 0\n")
    laws = {f"x{i}": {"uniform": [0, 1]} for i in range(20)}
    study, store = (
        load_study({"trials": 10**6, "function": {"base": f"{folder}/sim.py:episode", **laws}}),
        folder / "store",
    )
    with writing(open_backend(store)) as writer:
        writer.prepare(study)
        for first in range(0, study.trials, block := 250_000):
            draws = draws_of(study.points[0].settings, first, block)
            crashes = ((draws["function.x3"] > 0.8) & (draws["function.x7"] < 0.15))[:, 0].astype(np.int8)
            values = {"outcome": crashes, "failed": 0 * crashes} | {as_result(key): each for key, each in draws.items()}
            writer.write([Piece(study.points[0], first, values)])
    command = [sys.executable, "-P", "-m", "mppilab.cli", "explain", str(store), "--out", str(folder / "why.png")]
    began, child = time.perf_counter(), subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    assert "x3 > 0.8 and x7 < 0.15" in child.stdout.read()
    used = os.wait4(child.pid, 0)[2]
    return time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024


def main(folder: Path) -> None:
    heading("kept paths and explain")
    clock, processor, memory = explaining_a_million(folder)
    measured = f"{clock:.0f} s ({processor:.0f} s of CPU), {memory / 1e9:.2f} GB"
    row("`explain`, a million trials of 20 draws", measured, "60 s, 2 GB", clock < 60 and memory < 2e9)
    start_jax(Device("cpu"))
    for number, (name, (spec, block)) in enumerate(STUDIES.items()):
        kept, plain = cost_of_keeping(spec, block, folder / str(number))
        row(f"keeping paths: {name}", f"{kept / plain - 1:.1%} of {plain:.0f} s", "5%", kept < 1.05 * plain)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
