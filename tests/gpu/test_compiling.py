"""XLA's real CUDA compiler, with no GPU."""

import fcntl
import inspect
import itertools
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml
from helpers import IN_MUJOCO, mppilab

from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.study import check
from mppilab.study.costs.gpu_programs import compiler_environment
from mppilab.study.kinds.closed_loop.kind import ClosedLoop
from mppilab.study.kinds.registry import KINDS
from mppilab.study.machine.gpu_targets import CARDS

SMALL = {"rollouts": 64, "horizon": 3}  # compile time grows with the horizon
COMPILED = re.compile(r"program 1 on the (.+?): [\d,]+ lanes, [\d.]+ [kMG]i?B of")
# `check SPEC --gpu CARD` for each pair of arguments. The command would start two processes for each.
IN_ONE_PROCESS = """
import sys
from mppilab.cli.app import app
from mppilab.study.costs import gpu_programs
gpu_programs.isolated = lambda device, function, *arguments, **variables: function(*arguments)
for spec, card in zip(sys.argv[1::2], sys.argv[2::2]):
    print(open(spec).read(), flush=True)
    app(["check", spec, "--gpu", card], standalone_mode=False)
"""


def specs():
    """Each bundled system, controller, estimator, protocol and card at least once, in few programs."""
    systems, estimators = [name for name in BUNDLED["environment"] if name not in IN_MUJOCO], BUNDLED["estimator"]
    sampling = [
        {"kind": name, **SMALL}
        for name in BUNDLED["controller"]
        if SMALL.keys() <= inspect.signature(bundled_builder("controller", name)).parameters.keys()
    ]
    models = {"models": {"count": 12, "risk": "cvar90", "parameters": {"grip": {"uniform": [0.5, 1]}}}}
    for number in range(max(len(systems), len(sampling))):
        system = systems[number % len(systems)]
        yield {
            "environment": {"base": system},
            "controller": sampling[number % len(sampling)] | (models if system == "racecar" else {}),
            "estimator": {"rule": estimators[number % len(estimators)]},
        }
    for name in sorted(set(BUNDLED["controller"]) - {each["kind"] for each in sampling}):
        yield {"controller": {"kind": name}}
    for name, covariance in zip(IN_MUJOCO, ("adaptive", "fixed"), strict=True):
        yield {
            "environment": {"base": name, "engine": "mjx"},
            "controller": SMALL | {"knots": 2, "covariance": covariance},
        }
    for protocol in sorted({name for name, kind in KINDS.items() if isinstance(kind, ClosedLoop)} - {"episode"}):
        yield {"protocol": protocol} | ({} if protocol == "calibration" else {"controller": SMALL})


@pytest.fixture(scope="session")
def environment():
    """The compiler, installed by the command that `check` prints, and kept with the Python environment."""
    variables = os.environ | {"MPPILAB_CACHE": str(Path(sys.prefix) / "mppilab-cache")}
    asking = "from mppilab.study.costs.gpu_programs import compiler_environment; compiler_environment()"
    with open(Path(sys.prefix) / "compiler.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        asked = subprocess.run([sys.executable, "-P", "-c", asking], env=variables, capture_output=True, text=True)
        if asked.returncode:
            subprocess.run([*shlex.split(asked.stderr.splitlines()[-1]), "--quiet"], check=True)
    return variables


@pytest.mark.parametrize("engine", [None, "mjx"])
def test_everything_bundled_compiles(engine, tmp_path, environment):
    cards = {}
    for number, spec in enumerate(specs()):
        if spec.get("environment", {}).get("engine") == engine:
            (tmp_path / f"{number}.yaml").write_text(yaml.safe_dump(spec))
            cards[f"{number}.yaml"] = list(CARDS)[number % len(CARDS)]
    command = [sys.executable, "-P", "-c", IN_ONE_PROCESS, *itertools.chain(*cards.items())]
    with mock.patch.dict(os.environ, environment):
        variables = environment | compiler_environment()
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=3000)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(cards) >= 2
    assert COMPILED.findall(done.stdout) == [CARDS[each].name for each in cards.values()]


NETWORK = """
import dataclasses, jax.numpy as jnp, numpy as np
from mppilab.control import uav

def build(first: int = 512, second: int = 512):
    a, b, c = (np.random.default_rng(0).normal(size=each) for each in ((6, first), (first, second), (second, 4)))
    plain = uav()
    learned = lambda x, u: plain.dynamics(x, u) + 1e-6 * jnp.tanh(jnp.tanh(jnp.append(x, u) @ a) @ b) @ c
    return dataclasses.replace(plain, dynamics=learned)
"""


def test_lanes_are_narrowed_to_the_memory_that_xla_plans(tmp_path, environment):
    (tmp_path / "net.py").write_text(NETWORK)
    spec = {"environment": str(tmp_path / "net.py"), "controller": {"rollouts": 1024}}
    with mock.patch.dict(os.environ, environment):
        (needs,) = check(spec, gpu="t4").attrs["gpu"]
    assert needs["lanes"] * 1024 * 512 * 4 < needs["bytes"]  # a layer's activations
    assert 3 << 30 < needs["bytes"] <= 8 << 30


def test_a_program_that_outgrows_the_card_with_one_lane_is_warned_of(tmp_path, environment):
    (tmp_path / "net.py").write_text(NETWORK)
    spec = "{environment: {base: net.py, first: 100000, second: 8}, controller: {rollouts: 65536, horizon: 3}}"
    (tmp_path / "spec.yaml").write_text(spec)
    done = mppilab("check", "spec.yaml", "--gpu", "t4", cwd=tmp_path, env=environment, timeout=900)
    assert COMPILED.findall(done.stdout) == ["T4"]
    assert "cuda" not in done.stderr.lower()
    assert re.search(r"one lane, a program needs [\d.]+ Gi?B, and a worker on the T4", " ".join(done.stderr.split()))


def test_check_says_how_full_a_call_is_and_what_it_copies(environment):
    done = mppilab("check", "strong-diffusion", "--gpu", "t4", "--trials", 1500, env=environment)
    lanes = int(re.search(r"([\d,]+) lanes", done.stdout)[1].replace(",", ""))
    share, copied, results = re.search(r"uses (\d+)% .* copies (\S+) Mi?B for (\S+) Mi?B", done.stdout).groups()
    assert int(share) == round(100 * min(1500 / lanes, 1))
    assert 1500 * 8601 * 4 / 2**20 < float(results) <= float(copied) < 1.2 * float(results)


def test_a_cuda_plugin_that_cannot_start_gives_its_own_reason(environment):
    """The compiler's folder has the real plugin, without the CUDA libraries that it loads."""
    script = """
from mppilab.study.machine.devices import Device
from mppilab.workers.cluster.trial_runner import TrialRunner
print(TrialRunner("episode", {}, Device("gpu")).set_up().message)
"""
    with mock.patch.dict(os.environ, environment):
        variables = environment | compiler_environment() | {"LD_LIBRARY_PATH": "/nowhere", "CUDA_VISIBLE_DEVICES": ""}
    said = subprocess.check_output([sys.executable, "-P", "-c", script], env=variables, text=True)
    assert re.search(r"Unable to load CUDA|cuInit", said)
    assert "LD_LIBRARY_PATH" in said
    assert "Install mppilab[cuda]" not in said
