"""Real Ray workers that fail, stall or die."""

import functools
import os
import signal
import time
from collections import defaultdict
from types import SimpleNamespace

import psutil
import pytest
from helpers import assert_same_results, mppilab, run_inline

from mppilab.study.description import Group
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.base import Workload
from mppilab.study.machine.devices import Device
from mppilab.workers.cluster.connection import Connection
from mppilab.workers.options import Options
from mppilab.workers.schedule.crew import Crew
from mppilab.workers.schedule.dispatch import Dispatcher
from mppilab.workers.schedule.plan import Plan
from mppilab.workers.schedule.pool import Computed, Joined, Loaded

FAILS_ON_A_BAD_NODE = """\
import dataclasses, os
from mppilab.control import pendulum

def build():
    if os.environ.get("BAD_NODE"):
        raise RuntimeError("uncorrectable ECC error")
    return dataclasses.replace(pendulum(), max_steps=20)
"""


def test_a_node_that_always_fails_and_one_that_cannot_start_cost_nothing(cluster, tmp_path):
    (tmp_path / "robot.py").write_text(FAILS_ON_A_BAD_NODE)
    spec = tmp_path / "spec.yaml"
    spec.write_text(
        "{trials: 3000, environment: robot.py, controller: {horizon: 4}, sweep: {seed: [0, 1, 2, 3, 4, 5]}}"
    )
    (broken := tmp_path / "libraries").mkdir()
    (broken / "jax.py").write_text("raise ImportError('libjax is missing')")
    cluster.add({"BAD_NODE": "1"}, num_cpus=1)
    cluster.add({"PYTHONPATH": str(broken)}, num_cpus=1)
    cluster.add(num_cpus=1)
    said = mppilab("run", spec, "--store", tmp_path / "store", "--address", cluster.ray.address).stderr
    assert "is retired: robot.py:6" in said
    assert "goes on without a worker that cannot start" in said
    assert "libjax is missing" in said
    assert_same_results(tmp_path / "store", run_inline(spec, tmp_path / "clean"))


@pytest.mark.parametrize(("gpus", "fraction"), [(4, 1.0), (2, 0.5)])
def test_leases_and_bound_gpus_agree_after_a_stall_and_a_kill(cluster, monkeypatch, gpus, fraction):
    import ray

    from mppilab.workers.cluster.autoscaler import cluster_supply
    from mppilab.workers.cluster.failed_nodes import SetUps
    from mppilab.workers.cluster.pool import RayPool

    class Binding:
        """Binds once in a process, as CUDA does."""

        def __init__(self, protocol, files, *_):
            self.bound = os.environ["CUDA_VISIBLE_DEVICES"]
            self.deliveries = vars(os).setdefault("deliveries", [])
            self.deliveries.append(files["map"])

        def set_up(self):
            return Joined("node")

        def load(self, points):
            return Loaded()

        def run(self, first, count):
            time.sleep(0.01 * count)
            facts = {"pid": os.getpid(), "bound": self.bound, "lease": ray.get_gpu_ids(), "files": self.deliveries}
            return Computed({}, 0.01 * count, 1, facts)

    blocks, victims = defaultdict(list), []

    def computed(block, result):
        blocks[result.platform["pid"]].append(result.platform)
        if len(blocks) == 4 and not victims:
            victims.extend(map(psutil.Process, list(blocks)[:2]))
            victims[0].send_signal(signal.SIGSTOP)
            victims[1].kill()
        if len(blocks) < 6:  # the work lasts until both are replaced
            plan.add(0, [(ends[-1], ends[-1] + block.count)])
            ends.append(ends[-1] + block.count)

    def tick(_):
        assert time.monotonic() < deadline

    monkeypatch.setattr("mppilab.workers.schedule.time_limits._NAME_TRIAL_SECONDS", 5)
    cluster.add(num_cpus=0, num_gpus=gpus)
    device, ends, deadline = Device("gpu", fraction), [1000], time.monotonic() + 200
    plan = Plan([Group(0, (0,))], {0: [(0, 1000)]}, 50)
    listener = SimpleNamespace(computed=computed, overdue=lambda *_: None, tick=tick)
    with Connection(Options(address=cluster.ray.address)) as connection:
        connection.connect()
        pool = RayPool(device, functools.partial(cluster_supply, device, SetUps()), Binding).serving(
            "episode", HeldFiles.of({"map": b"x"})
        )
        Dispatcher(plan, [None], lambda _: Workload(), Crew(pool, print, most=4), listener, timeout=15).run()
        assert not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in victims)
    for facts in (facts for each in blocks.values() for facts in each):
        assert [facts["bound"]] == [str(each) for each in facts["lease"]]
        assert facts["files"] == [b"x"]
    last_four = [each[0]["bound"] for pid, each in blocks.items() if pid not in {victim.pid for victim in victims}]
    assert sorted(last_four) == sorted(map(str, [*range(gpus)] * (4 // gpus)))
