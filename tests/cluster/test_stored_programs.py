import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from mppilab.control.tuned.runtime import jax_environment

# Prints whether it traced the program, and the results' bytes.
RUN = """
from mppilab.control.protocols.program import Program
from mppilab.study.spec.load import load_study
from mppilab.study.kinds.closed_loop.programs.compute import compute
import sys
if "only in JAX's cache" in sys.argv:
    from mppilab.study.machine import stored_programs
    stored_programs._folder = lambda: None
made, make = [], Program._make
Program._make = lambda self: made.append(1) or make(self)
controller = "lqr" if "lqr" in sys.argv else {"horizon": 3, "rollouts": 16}
study = load_study({"controller": controller, "environment": {"max_steps": 20}})
results = compute([study.points[0].settings], {}, 0, 2)
print(bool(made), b"".join(results[name].tobytes() for name in sorted(results)).hex())
"""


def test_a_kept_program_gives_the_same_bits_untraced_and_a_spoilt_one_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("MPPILAB_CACHE", str(tmp_path))
    variables = os.environ | jax_environment("cpu") | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run(*how):
        return subprocess.check_output([sys.executable, "-P", "-c", RUN, *how], env=variables, text=True).split()

    traced, bits = run()
    assert traced == "True"
    (kept,) = tmp_path.glob("*/whole")
    for path in kept.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == ["True", bits]
    assert run() == ["False", bits]
    shutil.rmtree(kept)
    assert run("only in JAX's cache") == run() == run() == ["True", bits]


def test_a_kept_program_that_calls_lapack_runs_in_a_fresh_process(tmp_path, monkeypatch):
    monkeypatch.setenv("MPPILAB_CACHE", str(tmp_path))
    command, variables = [sys.executable, "-P", "-c", RUN, "lqr"], os.environ | jax_environment("cpu")
    first, second = (subprocess.check_output(command, env=variables, text=True).split() for _ in range(2))
    assert (first[0], second) == ("True", ["False", first[1]])


# Prints the trial's results, and whether XLA compiled the study's program.
OWN = """
import json, sys
from jax._src import compiler
from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.spec.load import load_study
compiled, real = [], compiler.backend_compile_and_load
def noting(backend, module, *rest):
    compiled.append(str(module.operation.attributes["sym_name"]))
    return real(backend, module, *rest)
compiler.backend_compile_and_load = noting
study = load_study("spec.yaml")
results = compute([study.points[0].settings], study.files, 0, 1)
results = {name: each[0, 0].tolist() for name, each in results.items()}
print(json.dumps(results | {"compiled": any("trials" in name or "given_tables" in name for name in compiled)}))
"""
READS_EVERYTHING = """
import dataclasses, os, jax, jax.numpy as jnp, numpy as np
import package
from mppilab.control import Metric, pendulum

def build():
    small, large, late = (np.load(f"{name}.npy") for name in ("small", "large", "late"))
    number = jax.ShapeDtypeStruct((), "float32")
    called = lambda x: jax.pure_callback(lambda _: late[0], number, x, vmap_method="sequential")
    read = {
        "imported": lambda x, u: package.value(),
        "opened": lambda x, u: jnp.asarray(small)[(0 * x[0]).astype(int)],
        "table": lambda x, u: jnp.asarray(large)[(0 * x[0]).astype(int)],
        "variable": lambda x, u: float(os.environ["VALUE"]),
        "called": lambda x, u: called(x),
    }
    metrics = {name: Metric(each, "last") for name, each in read.items()}
    return dataclasses.replace(pendulum(), max_steps=2, metrics=metrics)
"""
SLIDER = """<mujoco><option gravity="{} 0 0" timestep="0.01"/>
<worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body></worldbody>
<actuator><motor joint="x" gear="1e-3" ctrlrange="-1 1"/></actuator></mujoco>"""


def own_results(folder, **variables):
    path = os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))
    variables |= {"MPPILAB_CACHE": str(folder / "cache"), "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    variables["JAX_COMPILATION_CACHE_DIR"] = str(folder / "cache" / "jax")
    said = subprocess.check_output([sys.executable, "-P", "-c", OWN], cwd=folder, env=os.environ | variables)
    return json.loads(said)


def test_a_users_program_is_kept_and_no_change_to_what_it_reads_is_missed(tmp_path):
    (tmp_path / "robot.py").write_text(READS_EVERYTHING)
    (tmp_path / "spec.yaml").write_text("{environment: robot.py, controller: {horizon: 2, rollouts: 16}}")
    (tmp_path / "site").mkdir()
    values = dict.fromkeys(("imported", "opened", "table", "variable", "called"), 1.0)

    def compiles_after(**changes):
        values.update(changes)
        (tmp_path / "site" / "package.py").write_text(f"value = lambda: {values['imported']}")
        for name, value, size in (("small", "opened", 3), ("large", "table", 100_000), ("late", "called", 1)):
            np.save(tmp_path / name, np.full(size, values[value], np.float32))
        for path in [*tmp_path.glob("*.npy"), tmp_path / "site" / "package.py"]:
            os.utime(path, (0, 0))  # no size or time gives an edit away
        results = own_results(tmp_path, VALUE=str(values["variable"]))
        assert {name: results[name] for name in values} == values
        return results["compiled"]

    assert compiles_after()
    assert not compiles_after(table=2.0, called=3.0)  # neither is in the machine code
    assert compiles_after(imported=4.0)
    assert compiles_after(opened=5.0)
    assert compiles_after(variable=6.0)


def test_a_mujoco_program_is_kept_and_steps_the_model_as_it_is_now(tmp_path):
    pytest.importorskip("mujoco")
    (tmp_path / "robot.py").write_text(
        "from pathlib import Path\nfrom mppilab.control import mujoco_system\n"
        "def build(model: Path):\n    return mujoco_system(model, lambda s, u: s.qpos[0] ** 2)\n"
    )
    (tmp_path / "spec.yaml").write_text(
        "environment: {base: robot.py, model: slider.xml, max_steps: 10}\n"
        "controller: {covariance: fixed, horizon: 2, rollouts: 16}"
    )
    runs = []
    for gravity in (1, 1, 5):
        (tmp_path / "slider.xml").write_text(SLIDER.format(gravity))
        runs.append(own_results(tmp_path))
        assert runs[-1]["state"][1] == pytest.approx(gravity * 10 * 0.01, rel=0.01)
    assert [each.pop("compiled") for each in runs] == [True, False, False]
    np.testing.assert_equal(runs[0], runs[1])
