"""The real command, with the Ray that it starts and stops itself."""

import contextlib
import ipaddress
import os
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr
from helpers import COMMAND, assert_same_results, mppilab, run_inline, trials_done, wait_until

from mppilab.study import load_results, status

UAV = ["terminal-cost", "--set", "environment=uav", "--trials", "4000"]
FAILING = """\
import dataclasses, sys
from mppilab.control import pendulum

def build(fault="none"):
    def dynamics(x, u):
        if "worker" in sys.argv[0] and fault == "error":
            raise RuntimeError("the motor is on fire")
        return system.dynamics(x, u)
    system = pendulum()
    return dataclasses.replace(system, dynamics=dynamics, max_steps=5)
"""


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run_inline(
        "terminal-cost", tmp_path_factory.mktemp("clean") / "store", trials=4000, overrides=["environment=uav"]
    )


@contextlib.contextmanager
def started(store, *arguments, **options):
    """A run that has stored something new."""
    before = trials_done(store)
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True, **options) as driver:
        try:
            wait_until(lambda: trials_done(store) > before or driver.poll() is not None)
            assert driver.poll() is None, driver.stderr.read()
            yield driver, psutil.Process(driver.pid).children(recursive=True)
        finally:
            driver.kill()


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def test_kills_and_interrupts_lose_nothing_and_leave_no_process(tmp_path, clean):
    store = tmp_path / "my $store"
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        arguments = ["run", *UAV, "--store", store] if stop == signal.SIGKILL else ["resume", store]
        with started(store, *arguments, "--workers", 1, start_new_session=True) as (driver, children):
            stored = trials_done(store)
            (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)  # a terminal signals the whole group
            said = driver.communicate(timeout=60)[1]
        assert len(children) >= 3
        wait_until(lambda children=children: not any(map(is_alive, children)), 20)
        assert stored <= trials_done(store) < 12_000
        if stop != signal.SIGKILL:
            assert driver.returncode == 1
            assert f"To go on: mppilab resume '{store}'" in said
    assert "partial" in mppilab("status", store, status=1).stdout
    mppilab("resume", store, "--workers", 1)
    assert_same_results(store, clean)


def test_two_workers_stay_on_loopback_survive_a_kill_and_give_the_same_bits(tmp_path, clean):
    store, home = tmp_path / "store", tmp_path / "home"
    home.mkdir()
    # Without the tests' own safeguards, and with an address that must be ignored.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "XLA_", "JAX_"))}
    environment |= {"HOME": str(home), "RAY_ADDRESS": "127.0.0.1:9"}
    with started(store, "run", *UAV, "--store", store, "--workers", 2, env=environment) as (driver, children):
        sockets = [each for process in (psutil.Process(driver.pid), *children) for each in process.net_connections()]
        hosts = {
            ipaddress.ip_address(end.ip.removeprefix("::ffff:"))
            for each in sockets
            for end in (each.laddr, each.raddr)
            if end
        }
        assert hosts
        assert all(host.is_loopback for host in hosts)
        wait_until(lambda: [each for each in children if "run_block" in "".join(each.cmdline())])[0].kill()
        assert driver.wait(timeout=200) == 0
    assert not list(home.iterdir())
    assert_same_results(store, clean)


def test_a_complete_store_does_not_start_ray(clean):
    script = f"import sys, mppilab.workers as w; w.resume({str(clean)!r}); print('ray' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == "False\n"


def test_an_error_names_its_point_and_the_others_finish(tmp_path):
    (tmp_path / "robot.py").write_text(FAILING)
    spec = "{trials: 20, environment: robot.py, controller: {horizon: 2}, sweep: {environment.fault: [error, none]}}"
    (tmp_path / "spec.yaml").write_text(spec)
    said = mppilab("run", "spec.yaml", "--store", "store", status=1, cwd=tmp_path).stderr
    assert "error at fault=error" in said
    assert "robot.py:7" in said
    assert "the motor is on fire" in said
    assert list(status(tmp_path / "store").missing) == [20, 0]


def test_python_can_run_twice_and_keeps_its_environment(tmp_path, clean):
    from mppilab.study import InputError
    from mppilab.workers import run

    before = dict(os.environ)
    with pytest.raises(InputError, match="this machine has no GPU"):
        run({"trials": 5}, tmp_path / "store", device="gpu", progress=False)
    assert run({"trials": 5}, tmp_path / "store", workers=1, progress=False).values.tolist() == [[5, 0]]
    assert before.items() <= os.environ.items()
    assert "RAY_AUTH_TOKEN" not in os.environ.keys() - before.keys()
    inside_a_sweep = load_results(clean).sel(environment="uav", covariance="adaptive", drop=True).isel(trial=slice(5))
    xr.testing.assert_equal(load_results(tmp_path / "store"), inside_a_sweep)
