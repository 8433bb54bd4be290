"""XLA's real CUDA compiler, with no GPU."""

import fcntl
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import IN_MUJOCO, mppilab

from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.study.kinds.registry import KINDS
from mppilab.study.machine.gpu_targets import CARDS

pytestmark = pytest.mark.gpu

SMALL = {"rollouts": 64, "horizon": 6}  # compile time grows with the horizon


def specs():
    """Each bundled system, controller, estimator, protocol and card at least once, in few programs."""
    systems, estimators = [name for name in BUNDLED["environment"] if name not in IN_MUJOCO], BUNDLED["estimator"]
    sampling = [
        {"kind": name, **SMALL}
        for name in BUNDLED["controller"]
        if SMALL.keys() <= inspect.signature(bundled_builder("controller", name)).parameters.keys()
    ]
    for number in range(max(len(systems), len(sampling))):
        yield {
            "environment": {"base": systems[number % len(systems)]},
            "controller": sampling[number % len(sampling)],
            "estimator": {"rule": estimators[number % len(estimators)]},
        }
    for name in sorted(set(BUNDLED["controller"]) - {each["kind"] for each in sampling}):
        yield {"controller": {"kind": name}}
    for name, covariance in zip(IN_MUJOCO, ("adaptive", "fixed"), strict=True):
        yield {
            "environment": {"base": name, "engine": "mjx"},
            "controller": SMALL | {"knots": 3, "covariance": covariance},
        }
    for protocol in sorted(set(KINDS) - {"episode"}):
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


def checked(spec, card, folder, environment, status=0):
    if "engine" in spec.get("environment", ()):
        pytest.importorskip("mujoco.mjx")
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    return mppilab("check", "spec.yaml", "--gpu", card, cwd=folder, env=environment, status=status, timeout=900)


@pytest.mark.parametrize(("number", "spec"), list(enumerate(specs())), ids=str)
def test_everything_bundled_compiles(number, spec, tmp_path, environment):
    card = list(CARDS)[number % len(CARDS)]
    done = checked(spec, card, tmp_path, environment)
    assert re.search(rf"program 1 on the {CARDS[card].name}: [\d,]+ lanes, [\d.]+ [kMG]i?B of", done.stdout)
    assert "cuda" not in done.stderr.lower()


def test_a_program_that_outgrows_the_card_is_warned_of(tmp_path, environment):
    (tmp_path / "net.py").write_text(
        "import jax.numpy as jnp, numpy as np\n"
        "from mppilab.control import uav\n"
        "import dataclasses\n"
        "W = np.random.default_rng(0).normal(size=(4, 20000)).astype('f4')\n"
        "def build():\n"
        "    plain = uav()\n"
        "    learned = lambda x, u: plain.dynamics(x, u) + W @ jnp.tanh(x @ W) * 1e-6\n"
        "    return dataclasses.replace(plain, dynamics=learned)\n"
    )
    done = checked({"environment": {"base": "net.py:build"}}, "t4", tmp_path, environment)
    assert re.search(r"needs [\d.]+ Gi?B, and a worker on the T4 has", " ".join(done.stderr.split()))
