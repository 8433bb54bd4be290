"""Runs on an embedded Ray whose driver or workers are killed."""

import contextlib
import ipaddress
import os
import signal
import subprocess

import psutil
import pytest
from helpers import COMMAND, assert_same_results, execute_inline, files_of, mppilab, run_inline, trials_done, wait_until

from mppilab.control.tuned.runtime import users_xla_flags
from mppilab.workers.runner import stored_study

UAV = ["terminal-cost", "--set", "environment=uav", "--trials", "4000"]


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
    assert files_of(store / "_paths") == files_of(clean / "_paths") != {}


def test_two_workers_stay_on_loopback_survive_a_kill_and_give_the_same_bits(tmp_path, clean):
    store, home = tmp_path / "store", tmp_path / "home"
    home.mkdir()
    # Without the tests' own safeguards, and with an address that must be ignored.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "XLA_", "JAX_"))}
    environment |= {"HOME": str(home), "RAY_ADDRESS": "127.0.0.1:9", "XLA_FLAGS": users_xla_flags()}
    for library in ("jax", "numpy", "scipy", "ray"):
        (tmp_path / f"{library}.py").write_text("raise SystemExit('imported from the working folder')")
    arguments = ["run", *UAV, "--store", store, "--workers", 2]
    with started(store, *arguments, env=environment, cwd=tmp_path) as (driver, children):
        sockets = [each for process in (psutil.Process(driver.pid), *children) for each in process.net_connections()]
        hosts = {
            ipaddress.ip_address(end.ip.removeprefix("::ffff:"))
            for each in sockets
            for end in (each.laddr, each.raddr)
            if end
        }
        assert hosts
        assert all(host.is_loopback for host in hosts)
        worker = wait_until(lambda: [each for each in children if "run_block" in "".join(each.cmdline())])[0]
        assert worker.nice() == psutil.Process().nice()
        worker.kill()
        assert driver.wait(timeout=200) == 0
    assert not list(home.iterdir())
    assert_same_results(store, clean)


@pytest.mark.quick
def test_a_killed_run_on_s3_resumes(bucket, clean):
    with started(bucket, "run", *UAV, "--store", bucket, "--workers", 1) as (driver, _):
        driver.kill()
    assert 0 < execute_inline(stored_study(bucket, None, False), bucket) < 12_000
    assert_same_results(bucket, clean)
