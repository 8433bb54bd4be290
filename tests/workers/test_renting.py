"""What keeps a job from renting nodes in vain, or waiting for a head that is gone."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import ray
from simulated_pool import World, whole

from mppilab.study import MppilabError
from mppilab.study.files.imports import needed_packages
from mppilab.study.held_files import HeldFiles
from mppilab.workers.cluster.failed_nodes import SetUps
from mppilab.workers.schedule.pool import Supply
from mppilab.workers.submitted.commands import follow

SIM = b"""
import os, at_top.inner
from helper import prepare
from robots.arm import Arm
try:
    import optional
except ImportError:
    optional = None

def episode(seed, show=False):
    import in_the_function
    if show:
        import for_showing
    return prepare()

def plot():
    import for_plots

if __name__ == "__main__":
    plot()
"""


def test_only_packages_that_a_trial_is_sure_to_import_are_needed():
    sources = {
        "a/sim.py": SIM,
        "a/helper.py": b"def prepare():\n    from in_a_helper import x\ndef unused():\n    import never",
        "a/robots/arm.py": b"import in_a_folder\nfrom . import hand",
        "a/robots/hand.py": b"",
    }
    needed = needed_packages("a/sim.py:episode", HeldFiles.of(sources))
    assert needed == {"at_top", "in_the_function", "in_a_helper", "in_a_folder"}
    assert not needed_packages("s.py:f", HeldFiles.of({"s.py": b"import sys; sys.path += ['/shared']; import there"}))


@pytest.mark.parametrize(
    ("looks", "fails"),
    [
        ([("ab", ""), ("", "")], True),
        ([("a", ""), ("b", ""), ("c", "")], True),
        ([("a", ""), ("b", ""), ("", "1")], False),  # one spot node was taken back
        ([("ab", ""), ("ab", "12"), ("", "12")], False),  # the autoscaler's report comes later than the nodes
        ([("ab", "12"), ("", "12")], False),
        ([("", "12"), ("ab", "12"), ("", "12")], True),
        ([("abc", ""), ("c", ""), ("", "1")], False),
    ],
)
def test_nodes_that_never_join_are_told_from_those_that_do(tmp_path, looks, fails):
    set_ups = SetUps()
    for starting, joined in looks:
        set_ups.see(dict.fromkeys(starting, "gpu"), {each.encode() for each in joined})
    assert (f"{tmp_path}/monitor" in set_ups.failure(tmp_path)) == fails


def test_a_run_that_has_nodes_goes_on_without_asking_for_more_that_fail():
    world, asked, missing = World(2), [], whole(range(6), 200_000)
    world.supply = lambda: Supply(2, elastic=True) if world.now < 20 else Supply(2, failed_set_up="they fail")
    world.on_tick = lambda _: asked.append((world.now, len(world.awaited)))
    assert world.compute(missing).has_each_once(missing)
    assert max(count for now, count in asked if now < 20) > 5
    assert {count for now, count in asked if now > 22} == {0}
    assert world.said == ["warning: the run asks for no more nodes: they fail"]


def test_following_a_job_ends_when_its_head_goes_silent(monkeypatch):
    over = threading.Event()

    class SilentOnJobs(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path != "/api/version":
                return over.wait()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"ray_version": ray.__version__}).encode())

    monkeypatch.setattr("mppilab.workers.submitted.client._SILENT_SECONDS", 0.5)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "f" * 64)
    with ThreadingHTTPServer(("127.0.0.1", 0), SilentOnJobs) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            with pytest.raises(MppilabError, match=r"was lost.*submit again"):
                follow("mppilab-1", f"http://127.0.0.1:{server.server_port}", print)
        finally:
            over.set()
            server.shutdown()
