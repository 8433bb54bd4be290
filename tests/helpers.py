"""Ways to run a study in a test: in this process, or through the real command and real Ray."""

import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

from mppilab.study import load_results
from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.machine.devices import Device
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import writing
from mppilab.workers.cluster.embedded import private_home
from mppilab.workers.cluster.trial_runner import TrialRunner
from mppilab.workers.options import Options
from mppilab.workers.runner import execute
from mppilab.workers.schedule.plan import Block
from mppilab.workers.schedule.pool import Supply

ROOT = Path(__file__).parent.parent
COMMAND = [str(Path(sys.executable).with_name("mppilab"))]

IN_MUJOCO = ("hopper", "pusher")  # bundled systems and studies that tests/mujoco covers

# The default shapes, so that most tests share one compiled program.
SMALL = {
    "name": "small",
    "trials": 12,
    "environment": {"max_steps": 60},
    "sweep": {"controller.covariance": ["adaptive", "fixed"]},
}

_CLUSTER = """
import sys
from ray.cluster_utils import Cluster
head = dict(num_cpus=1, include_dashboard=True, dashboard_host="127.0.0.1", object_store_memory=100 << 20)
ports = dict(dashboard_port=int(sys.argv[1]), dashboard_agent_listen_port=int(sys.argv[2]))
cluster = Cluster(initialize_head=True, head_node_args=head | ports)
print("ready", flush=True)
sys.stdin.read()
cluster.shutdown()
"""


class InlinePool:
    """Computes blocks for real, but in this process. `blocks` keeps what it was asked for."""

    on_gpus = False

    def __init__(self, study, blocks):
        self.runner, self.blocks, self.asked = TrialRunner(study.protocol, study.files, Device("cpu")), blocks, deque()
        self.worker = self.width = 0

    def supply(self):
        return Supply(1)

    def hire(self):
        self.worker += 1
        self.asked.append(self.runner.set_up)
        return self.worker

    def dismiss(self, worker):
        self.asked.clear()

    def load(self, worker, points):
        self.width = len(points)
        self.asked.append(lambda: self.runner.load(points))

    def run(self, worker, first, count):
        self.blocks.append(Block(0, tuple(range(self.width)), first, count))
        self.asked.append(lambda: self.runner.run(first, count))

    def replies(self, timeout):
        return [(self.worker, self.asked.popleft()())] if self.asked else []


def execute_inline(study, store):
    """Returns how many trials were computed."""
    blocks = []
    execute(study, store, Options(), False, lambda study, _: contextlib.nullcontext(InlinePool(study, blocks)))
    return sum(block.size for block in blocks)


def run_inline(spec, store, **options):
    execute_inline(load_study(spec, **options), store)
    return store


def made_up(spec, store, results):
    """A store of episodes that never ran, for a test that must know how they fall.

    `results` is given a point's labels. It returns which trials `arrived`, and any variables that are not to be 1.
    """
    with writing(open_backend(store)) as writer:
        writer.prepare(study := load_study(spec))
        arrays = list(writer.manifest.layout.variables.items())[:-1]  # the writer marks them done
        for point in writer.manifest.study.points:
            given = results(**study.labels(point))
            arrived = given.pop("arrived")
            given = {"outcome": ~arrived, "terminal_cost": np.where(arrived, -100, 100), "computed_by": 0, **given}
            values = {name: np.full(study.trials, given.get(name, 1), each.dtype) for name, each in arrays}
            writer.write([Piece(point, 0, values)])
    return store


def simulate(spec, trials, device_bytes=None):
    """The results of a spec whose points share a program, as (points, trials, ...)."""
    study = load_study(spec)
    return compute([point.settings for point in study.points], study.files, 0, trials, device_bytes)


def mppilab(*arguments, status=0, timeout=300, program=COMMAND, **options):
    done = subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def assert_same_results(first, second):
    xr.testing.assert_identical(load_results(first), load_results(second))


def ignoring_kept_paths():
    """Readers then compute every trial again."""
    return mock.patch("mppilab.analysis.scenes.trials.kept_paths", return_value={})


def replayed_both_ways(store, trial, out=None, **options):
    """A kept trial computed again, which must agree with what the store kept of it."""
    from mppilab.analysis import replay

    kept = replay(store, trial, **options)
    with ignoring_kept_paths():
        again = replay(store, trial, out, **options)
    assert kept.kept and not again.kept
    xr.testing.assert_equal(kept[["state", "control"]], again[["state", "control"]])
    xr.testing.assert_allclose(kept, again, rtol=1e-3, atol=1e-3)
    return again


def files_of(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def one_node_cluster(python, variables):
    """Its dashboard's address. `variables` hold its token."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as folder:
        private = variables | {"HOME": str(private_home(Path(folder))), "RAY_TMPDIR": folder}
        command = [python, "-P", "-c", _CLUSTER, str(port), str(free_port())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=private) as head:
            assert "ready\n" in head.stdout
            yield f"http://127.0.0.1:{port}"


def wait_until(condition, seconds=300):
    """It rests longer after a costly look, which would otherwise take a core from what it waits for."""
    deadline, spent = time.monotonic() + seconds, time.process_time()
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(np.clip(5 * (time.process_time() - spent), 0.1, 1))
        spent = time.process_time()
    return result


def trials_done(store):
    from mppilab.study import InputError, status

    try:
        return int(status(store)["done"].sum())
    except InputError:
        return 0


def warnings_in(said):
    """Without those of a slow compile, which a busy machine can cause."""
    return [line for line in said.splitlines() if "warning" in line and "is still compiling" not in line]
