"""The hopper's whole control step, against MuJoCo's own batched rollouts from the same states and controls."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import mujoco
import numpy as np
from mujoco import rollout
from timing import heading, row

from mppilab.control import hopper
from mppilab.control.engines.backends.batches import Simulations
from mppilab.study.kinds.closed_loop.programs.compute import program_for
from mppilab.study.spec.load import load_study

TARGET = 1.2
STEPS, ROUNDS = 25, 9


def bare_rollouts(trial: Callable[[], Any]) -> Callable[[], None]:
    """The trial's own batches through `mujoco.rollout`, on this thread, with every array made beforehand."""
    model, paths, batches = hopper().engine.model.compiled, Simulations.paths, []

    def noted(batch: Simulations, states: np.ndarray, controls: np.ndarray, substeps: int, *rest: Any) -> Any:
        starts = np.column_stack([np.zeros(len(states)), states])  # with the time
        batches.append((starts, np.ascontiguousarray(np.repeat(controls, substeps, axis=1), float)))
        return paths(batch, states, controls, substeps, *rest)

    with mock.patch.object(Simulations, "paths", noted):
        trial()
    (count, steps, _), data, pool = batches[0][1].shape, [mujoco.MjData(model)], rollout.Rollout(nthread=0)
    models, out = [model] * count, np.empty((count, steps, batches[0][0].shape[1]))

    def run() -> None:
        for starts, controls in batches:
            pool.rollout(models, data, starts, controls, skip_checks=True, nstep=steps, state=out)

    return run


def processor_seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main() -> None:
    heading("the hopper's control step over MuJoCo's own rollouts")
    study = load_study("hopper", overrides={"sweep.controller.covariance": ["fixed", "adaptive"]})
    for point in study.points:
        program, operands = program_for([point.settings], study.files, halt=STEPS)
        trial = functools.partial(program.run, operands, 0, 1)
        steps, bare = int(trial()["steps"][0, 0]), bare_rollouts(trial)
        pairs = [(processor_seconds(trial), processor_seconds(bare)) for _ in range(ROUNDS)]
        ratio = statistics.median(ours / theirs for ours, theirs in pairs)
        ours, theirs = 1e3 * np.median(pairs, axis=0) / steps
        row(study.describe(point), f"{ratio:.2f}× ({ours:.1f} ms, {theirs:.1f} ms)", f"≤ {TARGET}×", ratio <= TARGET)


def several_models(count: int = 4) -> None:
    heading("the hopper's control step with several models")
    models = {"count": count, "parameters": {"mass_scale": {"uniform": [0.8, 1.2]}}}
    seconds = []
    for keys in ({}, {"controller.models": models}):
        study = load_study("hopper", overrides=keys)
        program, operands = program_for([study.points[0].settings], study.files, halt=STEPS)
        trial = functools.partial(program.run, operands, 0, 1)
        steps = int(trial()["steps"][0, 0])
        seconds.append(statistics.median(processor_seconds(trial) for _ in range(ROUNDS)) / steps)
    ratio = seconds[1] / seconds[0] / count
    row(
        f"N = {count}",
        f"{1e3 * seconds[1]:.1f} ms against {1e3 * seconds[0]:.1f}: **{ratio:.2f} N**",
        "1.15 N",
        ratio <= 1.15,
    )


if __name__ == "__main__":
    main()
    several_models()
