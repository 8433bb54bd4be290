import os
import shutil
import subprocess
import sys

from mppilab.control.tuned.runtime import jax_environment

# Prints whether it traced the program, and the results' bytes.
RUN = """
from mppilab.control.protocols.program import Program
from mppilab.study.spec.load import load_study
from mppilab.study.kinds.closed_loop.programs.compute import compute
import sys
if "only in JAX's cache" in sys.argv:
    from mppilab.study.machine import stored_programs
    stored_programs._place = lambda *_: None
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
