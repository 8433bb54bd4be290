"""The real command, with the Ray that it starts and stops itself."""

import os
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr
from helpers import mppilab

from mppilab.study import InputError, MppilabError, load_results, status
from mppilab.workers import run
from mppilab.workers.cluster.connection import Connection
from mppilab.workers.cluster.head import default_workers, object_store_bytes
from mppilab.workers.options import Options

FAILING = """\
import dataclasses, pathlib, sys
from mppilab.control import pendulum

def build(fault="none"):
    def dynamics(x, u):
        if "worker" in sys.argv[0] and fault == "error":
            raise RuntimeError("the motor is on fire")
        return system.dynamics(x, u)
    system = pendulum()
    steps = int(pathlib.Path("~/steps.txt").expanduser().read_text())
    return dataclasses.replace(system, dynamics=dynamics, max_steps=steps)
"""


def test_a_complete_store_does_not_start_ray(demo_store):
    script = f"""
import sys, mppilab.workers as workers
started = []
sys.addaudithook(lambda event, details: event == "subprocess.Popen" and started.append(str(details[1])))
workers.resume({str(demo_store)!r})
workers.run("terminal-cost", {str(demo_store)!r})
print("ray" in sys.modules, any("head.py" in each for each in started))
"""
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == "False False\n"


@pytest.fixture
def scratch(monkeypatch):
    """Where an embedded Ray will put its folder."""
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="t") as folder:
        ours = SimpleNamespace(gettempdir=lambda: folder, mkdtemp=tempfile.mkdtemp)
        monkeypatch.setattr("mppilab.workers.cluster.embedded.tempfile", ours)
        yield folder


def left_behind(scratch):
    processes = [each for each in psutil.process_iter(["cmdline"]) if scratch in " ".join(each.info["cmdline"] or ())]
    return processes + [name for name in os.listdir(scratch) if name.startswith("ray")]


@pytest.mark.parametrize("seconds", [0, 1, 4])
def test_bad_input_leaves_nothing_behind_however_far_ray_has_started(tmp_path, scratch, seconds):
    (tmp_path / "robot.py").write_text(f"import time\ntime.sleep({seconds})\nraise ValueError('typo')")
    with pytest.raises(InputError, match="typo"):
        run({"environment": str(tmp_path / "robot.py")}, tmp_path / "store", workers=1)
    assert not left_behind(scratch)
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("fault", ["timed out", "Ray's own error"])
def test_a_start_that_fails_is_explained(tmp_path, scratch, monkeypatch, fault):
    if fault == "timed out":
        monkeypatch.setattr("mppilab.workers.cluster.embedded._START_SECONDS", 0)
        (tmp_path / "sitecustomize.py").write_text("import time; time.sleep(600)")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    else:
        monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", "not JSON")
    with pytest.raises(MppilabError, match=r"Ray did not start on this machine \(.+run the same command again"):
        run({"trials": 5}, tmp_path / "store", workers=1)
    assert not left_behind(scratch)


def test_a_large_host_or_a_small_container_gets_a_ray_that_fits():
    assert object_store_bytes(256, 2000 << 30) == 2 << 30
    assert default_workers(256, 2000 << 30) == 256
    for memory in (1 << 30, 4 << 30, 64 << 30):
        workers = default_workers(192, memory)
        assert object_store_bytes(workers, memory) + workers * (400 << 20) < memory


@pytest.mark.parametrize("store", ["~s.zarr", "a\0b", "x" * 5000])
def test_a_path_that_can_be_no_folder_gets_a_message(store):
    with pytest.raises(InputError, match="the store's path"):
        run({}, store)


def test_an_error_names_its_point_and_the_others_finish_with_the_users_home(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "steps.txt").write_text("5")
    (tmp_path / "robot.py").write_text(FAILING)
    spec = "{trials: 20, environment: robot.py, controller: {horizon: 2}, sweep: {environment.fault: [error, none]}}"
    (tmp_path / "spec.yaml").write_text(spec)
    variables = os.environ | {"HOME": str(home)}
    said = mppilab("run", "spec.yaml", "--store", "store", status=1, cwd=tmp_path, env=variables).stderr
    assert "error at fault=error" in said
    assert "robot.py:7" in said
    assert "the motor is on fire" in said
    assert list(status(tmp_path / "store").missing) == [20, 0]
    assert os.listdir(home) == ["steps.txt"]


def test_python_can_run_twice_and_keeps_its_environment(tmp_path, demo_store):
    before, spec = dict(os.environ), {"trials": 5, "environment.collisions": "at_steps"}  # as the demo has it
    with pytest.raises(InputError, match="this machine has no GPU"):
        run(spec, tmp_path / "store", device="gpu", progress=False)
    assert run(spec, tmp_path / "store", workers=1, progress=False).values.tolist() == [[5, 0]]
    assert before.items() <= os.environ.items()
    assert "RAY_AUTH_TOKEN" not in os.environ.keys() - before.keys()
    inside_a_sweep = load_results(demo_store).sel(environment="uav", covariance="adaptive", drop=True)
    xr.testing.assert_equal(load_results(tmp_path / "store"), inside_a_sweep.isel(trial=slice(5)))


@pytest.mark.slow
def test_ray_starts_the_public_way_if_its_private_names_have_moved(tmp_path, scratch, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\n"
        "if sys.argv[0].endswith('head.py'):\n"
        "    import builtins\n"
        "    real = builtins.__import__\n"
        "    def moved(name, names=None, *rest, **more):\n"
        "        if name.startswith('ray._') and (names or {}).get('__name__') == 'internals':\n"
        "            raise ImportError(name)\n"
        "        return real(name, names, *rest, **more)\n"
        "    builtins.__import__ = moved\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Connection(Options(workers=1)) as connection:
        connection.connect()
        import ray

        assert ray.get(ray.remote(lambda: 7).remote()) == 7
        assert ray.cluster_resources()["CPU"] == 1
        processes = psutil.Process().children(recursive=True)
        ours = [each for each in processes if scratch in " ".join(each.cmdline())]
        assert any("log_monitor" in " ".join(each.cmdline()) for each in ours)  # which the lean way leaves out
        hosts = {end.ip for each in ours for link in each.net_connections() for end in (link.laddr, link.raddr) if end}
        assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}
    assert not left_behind(scratch)
