"""mppilab as a user installs it: outside the checkout, on each supported Python."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT, free_port, run_inline

from mppilab.study import load_results, status, verify
from mppilab.study.spec.source import bundled_names
from mppilab.workers.cluster.embedded import private_home

LOCKS = {"3.11": ROOT / "requirements.lock", "3.12": Path(__file__).with_name("python-3.12.lock")}
CLUSTER = """
import sys
from ray.cluster_utils import Cluster
head = dict(num_cpus=1, include_dashboard=True, dashboard_host="127.0.0.1", object_store_memory=100 << 20)
ports = dict(dashboard_port=int(sys.argv[1]), dashboard_agent_listen_port=int(sys.argv[2]))
cluster = Cluster(initialize_head=True, head_node_args=head | ports)
print("ready", flush=True)
sys.stdin.read()
cluster.shutdown()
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


@pytest.fixture(scope="module", params=[pytest.param(each, marks=pytest.mark.xdist_group(each)) for each in LOCKS])
def venv(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    call(interpreter(request.param), "-m", "venv", folder)
    call(folder / "bin/pip", "install", "--no-deps", "-r", LOCKS[request.param])
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_works_beside_the_users_own_modules(venv, source, tmp_path):
    pip, work = venv / "bin/pip", tmp_path / "work"
    call("git", "clone", ROOT, tmp_path / "clone")
    if source == "wheel":
        call(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, tmp_path / "clone")
    call(
        pip,
        "install",
        "--no-deps",
        "--force-reinstall",
        next(tmp_path.glob("*.whl"), f"git+{(tmp_path / 'clone').as_uri()}"),
    )
    call(pip, "check")
    shutil.rmtree(tmp_path / "clone")
    work.mkdir()
    for name in ("analysis", "study", "cli", "control", "workers"):
        (work / f"{name}.py").write_text("raise SystemExit('the user\\'s own module was imported')")
    environment = os.environ | {
        "PATH": f"{venv / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }

    def mppilab(*arguments):
        return call(venv / "bin/mppilab", *arguments, cwd=work, env=environment)

    assert len(list(venv.glob("lib/*/site-packages/mppilab/*/py.typed"))) == 5
    listed = mppilab("list").stdout
    assert all(name in listed for name in bundled_names())
    mppilab("new", "robot", "--system")
    mppilab("check", "robot.yaml")

    # A store goes from this Python to that one and back.
    store = run_inline("terminal-cost", work / "store", trials=10, overrides=["environment=uav"])
    before = load_results(store)
    said = mppilab("resume", "store", "--trials", 20, "--workers", 1).stderr
    assert ("other versions" in said) == (
        f"python{sys.version_info.major}.{sys.version_info.minor}" not in os.listdir(venv / "lib")
    )
    mppilab("report", "store", "--out", "report.html")
    call(venv / "bin/python", "-W", "error", "-c", "import xarray; xarray.open_zarr('store').load()", cwd=work)
    assert verify(store).empty
    assert load_results(store).isel(trial=slice(10)).identical(before)

    port = free_port()
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as folder:
        private = environment | {"HOME": str(private_home(Path(folder))), "RAY_TMPDIR": folder}
        command = [venv / "bin/python", "-P", "-c", CLUSTER, str(port), str(free_port())]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=private
        ) as cluster:
            assert "ready\n" in cluster.stdout
            mppilab("submit", "--store", store, "--trials", 30, "--address", f"http://127.0.0.1:{port}", "--follow")
    assert list(status(store).done) == [30] * 3
