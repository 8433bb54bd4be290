"""The bundled tasks and a network against plain JAX, at 256 rollouts × 30 steps on one core."""

import functools
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from PIL import Image
from timing import Work, fastest, heading, micros, row

from mppilab.control import System
from mppilab.control.protocols.base import as_built
from mppilab.study.kinds.closed_loop.programs.builders import builders_of
from mppilab.study.kinds.closed_loop.programs.compute import program_for
from mppilab.study.spec.load import load_study
from mppilab.study.store.formats.later_keys import upgraded

ROLLOUTS, HORIZON, PLAIN_STEPS = 256, 30, 30
NETWORK = {"environment": f"{Path(__file__).with_name('network.py')}:build"}
TASKS: dict[str, Any] = {name: name for name in ("forest", "racecar", "quadrotor", "crowd")} | {"network": NETWORK}
SHAPE = {"controller.rollouts": ROLLOUTS, "controller.horizon": HORIZON, "controller.covariance": "fixed"}


def study_of(task: str, temperatures: list[float], **keys: Any) -> Any:
    return load_study(TASKS[task], overrides={"sweep": {"controller.temperature": temperatures}, **SHAPE, **keys})


def ours(study: Any) -> Work:
    program, operands = program_for([each.settings for each in study.points], study.files)
    work = functools.partial(program.run, operands, 0, 4)
    return work, int(work()["steps"].sum())


def plain_episode(system: System, std: Array, layout: str, unroll: int, key: Array) -> Array:
    """MPPI as in `plain_jax.py`, on the task's own functions with their parameters compiled in."""
    low, high, nominal = *system.limits.T[..., None], system.nominal

    def stage(x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        x = system.step(x, v, t)
        return x, system.stage_cost(x, v, t + system.dt) + 0.5 * jnp.sum(((v - nominal) / std) ** 2)

    def costs(x: Array, v: Array, times: Array) -> Array:
        if layout == "vmap over scan":
            return jax.vmap(
                lambda v: lax.scan(lambda x, each: stage(x, *each), x, (v, times), unroll=unroll)[1].sum(), 2
            )(v)
        stages = jax.vmap(stage, (1, 1, None), (1, 0))
        return lax.scan(lambda x, each: stages(x, *each), jnp.tile(x[:, None], ROLLOUTS), (v, times), unroll=unroll)[
            1
        ].sum(0)

    def step(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (x, plan), (sampling, wind), t = carry, jax.random.split(given[0]), given[1]
        v = jnp.clip(plan[..., None] + std[:, None] * jax.random.normal(sampling, (*plan.shape, ROLLOUTS)), low, high)
        plan = v @ jax.nn.softmax(-costs(x, v, t + system.dt * jnp.arange(HORIZON)) / 5)
        x = system.step(x, plan[0] + 0.1 * std * jax.random.normal(wind, std.shape), t)
        return (x, jnp.concatenate([plan[1:], nominal[None]])), None

    start = system.start_range[0], jnp.tile(nominal, (HORIZON, 1))
    return lax.scan(step, start, (jax.random.split(key, PLAIN_STEPS), system.dt * jnp.arange(PLAIN_STEPS)))[0][0]


def plain_system(study: Any) -> tuple[System, Array]:
    """The task's system, and its sampler's standard deviations."""
    settings = study.points[0].settings
    system = as_built(builders_of(settings, study.files).system, {}, 0, 0)
    return system, jnp.broadcast_to(jnp.asarray(settings.controller.fixed_std), system.control_size)


def best_plain(study: Any) -> tuple[str, Work]:
    """The best layout and compile mode, and then the best unrolling and batch for those."""
    system, std = plain_system(study)

    @functools.cache
    def work(layout: str, one_kernel: bool, unroll: int, batch: int) -> Work:
        keys = jax.random.split(jax.random.key(0), batch)
        episodes = jax.jit(jax.vmap(functools.partial(plain_episode, system, std, layout, unroll)))
        passes = {} if one_kernel else {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
        program = episodes.lower(keys).compile({"xla_cpu_prefer_vector_width": 512, **passes})
        return lambda: jax.block_until_ready(program(keys)), batch * PLAIN_STEPS

    def best_of(choices: Any) -> Any:
        return fastest({choice: functools.partial(work, *choice) for choice in choices})[0]

    form = best_of(itertools.product(("vmap over scan", "scan over vmap"), (False, True), [1], [1]))[:2]
    layout, one_kernel, unroll, batch = best = best_of((*form, *each) for each in ((1, 1), (3, 1), (1, 4)))
    return f"{layout}{', one kernel' if one_kernel else ''}, unroll {unroll}, batch {batch}", work(*best)


def speeds(tasks: list[str]) -> None:
    heading("µs a control step, 256 rollouts × 30")
    ratios = []
    for task in tasks:
        one, three = study_of(task, [5]), study_of(task, [4, 5, 6])
        form, plain = best_plain(one)
        times = micros({"plain": plain, "one": ours(one), "three": ours(three)})
        alone, shared = (times["plain"] / times[name] for name in ("one", "three"))
        ratios.append(shared)
        figures = "{one:.0f} for one point and {three:.0f} for three, against {plain:.0f}".format(**times)
        row(f"`{task}`", f"{figures} ({form}): **{alone:.1f}×** and **{shared:.1f}×**", "1× for one point", alone >= 1)
    mean = statistics.geometric_mean(ratios)
    row("geometric mean, three points", f"**{mean:.1f}×**", "2.5×", mean >= 2.5)
    if "forest" in tasks:
        on_a_map()
    if "racecar" in tasks:
        several_models()


def on_a_map() -> None:
    """The forest on a map of 400 × 400 cells, against one look-up at each cell's centre."""
    heading("µs a control step on a ROS map, 256 rollouts × 30")
    blocks = np.random.default_rng(0).random((50, 50)) < 0.05
    blocks[:, :12] = blocks[:, -12:] = False
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(np.where(np.kron(blocks, np.ones((8, 8))), 0, 254).astype(np.uint8)).save(f"{folder}/map.pgm")
        Path(folder, "map.yaml").write_text("image: map.pgm\nresolution: 0.05\norigin: [-10, -10, 0]")
        study = study_of("forest", [5], **{"environment.map": f"{folder}/map.yaml"})
        times = micros({"parts": ours(study), "centres": ours(upgraded(study, 2))})
    ratio = times["parts"] / times["centres"]
    row("`forest`", "{parts:.0f} against {centres:.0f}".format(**times) + f": **{ratio:.2f}×**", "1.2×", ratio <= 1.2)


def several_models() -> None:
    """`controller.models` against as many times the step of a planner without it."""
    heading("µs a control step with several models, 256 rollouts × 30")
    for task, key, law in (("racecar", "grip", [0.7, 1.1]), ("quadrotor", "mass", [0.9, 1.1])):
        works = {"one": ours(study_of(task, [5]))}
        for count, risk in ((4, "mean"), (32, "cvar90")):
            models = {"count": count, "risk": risk, "parameters": {key: {"uniform": law}}}
            times = micros(works | {"several": ours(study_of(task, [5], **{"controller.models": models}))})
            ratio = times["several"] / times["one"] / count
            figures = "{several:.0f} against {one:.0f}".format(**times) + f": **{ratio:.2f} N**"
            row(f"`{task}`, N = {count}, {risk}", figures, "1.15 N", ratio <= 1.15)


def compile_seconds(task: str, horizon: int) -> float:
    study, started = study_of(task, [5], **{"controller.horizon": horizon}), time.perf_counter()
    program_for([study.points[0].settings], study.files)[0].compile()
    return time.perf_counter() - started


def horizons(tasks: list[str]) -> None:
    heading("from an empty cache, 256 rollouts")
    jax.config.update("jax_enable_compilation_cache", False)
    for task in tasks:
        short, long = compile_seconds(task, 30), compile_seconds(task, 120)
        row(
            f"`{task}`: compiling at horizons 30 and 120",
            f"{short:.1f} s and {long:.1f} s",
            "at most 2×",
            long <= 2 * short,
        )


if __name__ == "__main__":
    {"tasks": speeds, "horizons": horizons}[sys.argv[1]](sys.argv[2:] or list(TASKS))
