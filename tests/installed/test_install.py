"""mppilab as a user installs it: outside the checkout, on each supported Python, at the floors and the ceilings."""

import functools
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, mppilab, one_node_cluster, run_inline

from mppilab.analysis import candidates
from mppilab.study import load_results, status, verify
from mppilab.study.spec.source import bundled_names

INSTALLS = {"3.11": ("oldest.lock", "wheel"), "3.12": ("newest.lock", "git"), "3.13": ("newest.lock", "wheel")}
TUNED = """
trials: 5
environment.collisions: at_steps
tune: {metric: mean_cost, budget: 100, over: {controller.temperature: {log: [0.1, 10]}}}
"""


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1500, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def interpreter(version):
    candidates = [shutil.which(f"python{version}")]
    if shutil.which("pyenv"):
        root = Path(call("pyenv", "root").stdout.strip())
        candidates += root.glob(f"versions/{version}.*/bin/python")
    for candidate in filter(None, candidates):
        if subprocess.run([candidate, "-c", "import venv, ensurepip"], capture_output=True).returncode == 0:
            return candidate
    pytest.skip(f"Python {version} is not installed")


class Install:
    def __init__(self, version, folder):
        self.venv, self.work = folder / "venv", folder / "work"
        (lock, source), clone = INSTALLS[version], folder / "clone"
        call(interpreter(version), "-m", "venv", "--without-pip", self.venv)
        pip = [sys.executable, "-m", "pip", "--python", self.venv]
        call("git", "clone", ROOT, clone)
        if source == "wheel":
            call(*pip, "wheel", "--no-deps", "--wheel-dir", folder, clone)
        package = next(folder.glob("*.whl")) if source == "wheel" else f"git+{clone.as_uri()}"
        call(*pip, "install", "--no-deps", "--no-compile", "-r", Path(__file__).with_name(lock), package)
        call(*pip, "check")
        shutil.rmtree(clone)
        self.work.mkdir()
        for name in ("analysis", "study", "cli", "control", "workers"):
            (self.work / f"{name}.py").write_text("raise SystemExit('the user\\'s own module was imported')")
        path = f"{self.venv / 'bin'}{os.pathsep}{os.environ['PATH']}"
        self.variables = {"PATH": path, "RAY_AUTH_TOKEN": secrets.token_hex(32)}

    def mppilab(self, *arguments, status=0):
        program = [self.venv / "bin/mppilab"]
        return mppilab(*arguments, status=status, program=program, cwd=self.work, env=os.environ | self.variables)


@pytest.fixture(scope="module")
def install_on(tmp_path_factory):
    return functools.cache(lambda version: Install(version, tmp_path_factory.mktemp("install")))


def each_of(*versions):
    """An install serves all of its tests, in one worker."""
    marked = [pytest.param(each, marks=pytest.mark.xdist_group(f"python {each}")) for each in versions]
    return pytest.mark.parametrize("version", marked)


@each_of(*INSTALLS)
def test_an_install_works_beside_the_users_own_modules(install_on, version):
    here = install_on(version)
    assert len(list(here.venv.glob("lib/*/site-packages/mppilab/*/py.typed"))) == 5
    listed = here.mppilab("list").stdout
    assert all(name in listed for name in bundled_names())
    here.mppilab("new", "robot", "--system")
    here.mppilab("check", "robot.yaml")

    # A store goes from this Python to that one and back.
    store = run_inline("terminal-cost", here.work / "store", trials=10, overrides=["environment=uav"])
    before = load_results(store)
    said = here.mppilab("resume", "store", "--trials", 20, "--workers", 1).stderr
    assert ("other versions" in said) == (version != f"{sys.version_info.major}.{sys.version_info.minor}")
    plainly = "import xarray; xarray.open_zarr('store').load()"
    call(here.venv / "bin/python", "-W", "error", "-c", plainly, cwd=here.work)
    assert verify(store).empty
    assert list(status(store).done) == [20] * 3
    assert load_results(store).isel(trial=slice(10)).identical(before)


@each_of("3.11", "3.13")
def test_a_mistake_gets_a_message(install_on, version):
    here = install_on(version)
    (here.work / "wrong.yaml").write_text("controller: {horizon: 0}")
    (here.work / "torn.yaml").write_text("controller: {horizon")
    for arguments, message in (
        (["table"], "Missing argument"),
        (["table", "store", "--fromat"], "No such option"),
        (["table", "store", "--format", "scroll"], "scroll"),
        (["check", "wrong.yaml"], "wrong.yaml:1: controller.horizon"),
        (["check", "torn.yaml"], "torn.yaml:1"),
    ):
        assert message in here.mppilab(*arguments, status=2).stderr
    assert "--workers" in here.mppilab("run", "--help").stdout


@each_of("3.11", "3.13")
def test_a_study_is_tuned_on_a_cluster_into_s3_and_then_read(install_on, version, bucket):
    here = install_on(version)
    (here.work / "tuned.yaml").write_text(TUNED)
    with one_node_cluster(here.venv / "bin/python", os.environ | here.variables) as address:
        here.mppilab("submit", "tuned.yaml", "--store", bucket, "--address", address, "--follow")
    assert candidates(bucket).chosen.sum() == 1
    here.mppilab("export", bucket, "--out", "trials.parquet")
    assert list(pd.read_parquet(here.work / "trials.parquet").steps) == list(load_results(bucket).steps)
    here.mppilab("report", bucket, "--out", "report.html")
    assert "kept them from the very trials" in (here.work / "report.html").read_text()


@each_of("3.13")
def test_mujoco_runs_inside_the_newest_jax(install_on, version):
    here = install_on(version)
    (here.work / "hop.yaml").write_text("{environment: hopper, controller: {covariance: fixed, horizon: 2}}")
    assert "core-hours: about" in here.mppilab("check", "hop.yaml", "--core-hours").stdout
