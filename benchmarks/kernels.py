"""The compiled trials against their peers, on one pinned core or one GPU. `run.py` starts this."""

import functools
import importlib.util
import itertools
import sys
import time
from pathlib import Path
from typing import Any

import jax
import plain_jax
from timing import Work, best_seconds, fastest, heading, micros, row, seconds

from mppilab.study.kinds.closed_loop.programs.compute import program_for
from mppilab.study.machine.devices import Device, start_jax
from mppilab.study.spec.load import load_study

HERE = Path(__file__).parent
DEVICE = sys.argv[1]
ON_GPU = DEVICE == "gpu"
STEPS = 100

THREE = {"controller.covariance": ["adaptive", "fixed", "oracle"]}
SIXTEEN = {"controller.covariance": ["adaptive", "fixed"], "controller.temperature": {"logspace": [0.5, 4, 8]}}


def ours(spec: dict[str, Any], trials: int) -> Work:
    study = load_study(spec)
    program, operands = program_for([each.settings for each in study.points], study.files, start_jax(Device(DEVICE)))
    work = functools.partial(program.run, operands, 0, program.trials_a_call(len(operands)) if ON_GPU else trials)
    results = work()
    return work, int(results["steps" if "steps" in results else "visits"].sum())


def endless(vehicle: str, trials: int, **keys: Any) -> Work:
    return ours({"environment": {"base": f"{HERE / 'endless.py'}:{vehicle}", "max_steps": STEPS}, **keys}, trials)


def plain(vehicle: str) -> tuple[str, Work]:
    def work(batch: int, unroll: int) -> Work:
        once, repeats = plain_jax.compiled(vehicle, batch, STEPS, unroll), max(64 // batch, 1)
        return lambda: [once() for _ in range(repeats)], repeats * batch * STEPS

    choices = itertools.product((1024, 4096, 16384) if ON_GPU else (1, 2, 4, 8, 32), (1, 5, 15))
    return fastest(
        {f"batch {batch}, unroll {unroll}": functools.partial(work, batch, unroll) for batch, unroll in choices}
    )


def pytorch(batches: tuple[int | None, ...]) -> tuple[str, Work]:
    import pytorch_peer

    def work(batch: int | None, compiled: bool) -> Work:
        steps = 10 if batch else STEPS
        return pytorch_peer.episodes(batch, compiled, steps, "cuda" if ON_GPU else "cpu"), steps * (batch or 1)

    choices = itertools.product(batches, (True, False))
    names = {
        (batch, compiled): f"batch {batch or 1}, {'compiled' if compiled else 'eager'}" for batch, compiled in choices
    }
    return fastest({name: functools.partial(work, *choice) for choice, name in names.items()})


def against_peers() -> None:
    peers = {"uav": plain("uav"), "ugv": plain("ugv")}
    if importlib.util.find_spec("pytorch_mppi"):
        peers |= {"batched": pytorch((1024, 8192) if ON_GPU else (32, 128, 512)), "single": pytorch((None,))}
    times = micros(
        {name: work for name, (_, work) in peers.items()}
        | {
            "1 point": endless("uav", 400),
            "fixed": endless("uav", 400, controller={"covariance": "fixed"}),
            "3 points": endless("uav", 200, sweep=THREE),
            "16 points": endless("uav", 50, sweep=SIXTEEN),
            "ugv, 3 points": endless("ugv", 100, sweep=THREE),
            "built-in": ours({"sweep": THREE}, 200),
            "own file": ours({"environment": f"{HERE / 'own_uav.py'}:build", "sweep": THREE}, 200),
        }
    )
    heading("µs a control step, 128 rollouts × 15")
    for title, peer, own, target in (
        ("plain JAX", "uav", "1 point", 3),
        ("plain JAX", "uav", "3 points", 6),
        ("plain JAX", "uav", "16 points", 8),
        ("pytorch_mppi batched", "batched", "3 points", 12),
        ("pytorch_mppi, one trial", "single", "3 points", 400),
        ("plain JAX", "ugv", "ugv, 3 points", 4),
    ):
        if peer not in peers:
            row(f"{own} against {title}", "not run: install the `bench` extra", f"{target}×")
            continue
        ratio = times[peer] / times[own]
        measured = f"{times[own]:.2f} against {times[peer]:.1f} ({peers[peer][0]}): **{ratio:.1f}×**"
        row(f"{own} against {title}", measured, f"{target}×", ratio >= target)
    for title, first, second, most in (
        ("an adaptive step against a fixed one", "1 point", "fixed", 1.3),
        ("the `uav` as a user's file against the built-in", "own file", "built-in", 1.25),
    ):
        ratio = times[first] / times[second]
        row(
            title,
            f"{times[first]:.2f} against {times[second]:.2f}: **{ratio:.2f}×**",
            f"at most {most}×",
            ratio <= most,
        )


def early_stopping() -> None:
    full = {"base": f"{HERE / 'endless.py'}:uav", "max_steps": 500}
    works = {"stopping": ours({"sweep": THREE}, 100)[0], "full": ours({"environment": full, "sweep": THREE}, 100)[0]}
    times = best_seconds(works, 3)
    row(
        "stopping finished episodes, against running all 500 steps",
        f"{times['full'] / times['stopping']:.1f}× the trials a second",
    )


def compile_times() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    for vehicle in ("uav", "ugv"):
        study, started = load_study({"environment": vehicle}), time.perf_counter()
        program_for([study.points[0].settings], {}, start_jax(Device(DEVICE)))[0].compile()
        own = time.perf_counter() - started
        peer = seconds(functools.partial(plain_jax.compiled, vehicle, 8, STEPS, 15))
        row(f"tracing and compiling the `{vehicle}`", f"{own:.1f} s (plain JAX {peer:.1f} s)")


def growth() -> None:
    heading("growth with the work")
    shapes = {f"{m:,} × {n}": (m, n) for m, n in ((128, 15), (512, 25), (2048, 50), (8192, 50))}
    works = {
        name: endless("uav", max(400_000 // (m * n), 2), controller={"rollouts": m, "horizon": n}, sweep=THREE)
        for name, (m, n) in shapes.items()
    }
    _growth_rows("rollout step", micros(works, 3), {name: m * n for name, (m, n) in shapes.items()})
    sides = {f"{side**2:,} cells": side for side in (10, 32, 100)}
    works = {
        name: ours(
            {
                "protocol": "calibration",
                "environment": {"grid": side},
                "route": {"dwell": 20_000 // side**2, "passes": 1},
            },
            3,
        )
        for name, side in sides.items()
    }
    _growth_rows("cell and step", micros(works, 3), {name: side**2 for name, side in sides.items()})


def _growth_rows(unit: str, times: dict[str, float], sizes: dict[str, int]) -> None:
    each = {name: 1000 * times[name] / sizes[name] for name in times}
    first = next(iter(each))
    for name, nanos in each.items():
        judged = () if name == first else (f"at most {each[first]:.2f} ns", nanos <= each[first])
        row(name, f"{times[name]:.2f} µs a step, {nanos:.2f} ns a {unit}", *judged)


if __name__ == "__main__":
    parts = {"peers": (against_peers, early_stopping), "compile": (compile_times,), "growth": (growth,)}
    for part in parts[sys.argv[2]]:
        part()
