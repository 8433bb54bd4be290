"""A real Ray cluster of several nodes, all on loopback."""

import json
import os
import secrets
import shutil
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT, assert_same_results, files_of, free_port, mppilab, run_inline, trials_done, wait_until
from ruamel.yaml import YAML

from mppilab.analysis import table
from mppilab.study import new, status
from mppilab.workers.cluster.connection import environment, private_home, reread_settings

TOKEN = secrets.token_hex(32)
NODE = {"object_store_memory": 100 << 20}


class Cluster:
    def __init__(self, folder, s3_server):
        from ray.cluster_utils import Cluster

        self.settings = {"HOME": str(private_home(folder)), "AWS_ENDPOINT_URL": s3_server, "XLA_FLAGS": None}
        port = free_port()
        head = {"num_cpus": 0, "include_dashboard": True, "dashboard_host": "127.0.0.1", "dashboard_port": port}
        with environment(self.settings):
            self.ray = Cluster(initialize_head=True, head_node_args=head | NODE)
        self.url = f"http://127.0.0.1:{port}"

    def add(self, **resources):
        with environment(self.settings):
            return self.ray.add_node(dashboard_agent_listen_port=free_port(), **NODE, **resources)

    def kill(self, node):
        self.ray.remove_node(node, allow_graceful=False)

    def command(self, *arguments, **options):
        return mppilab(*arguments, "--address", self.url, **options)


@pytest.fixture(scope="module")
def running(s3_server):
    folder = Path(tempfile.mkdtemp(prefix="ray", dir="/tmp"))  # short, for the sockets' sake
    with environment({"RAY_AUTH_TOKEN": TOKEN, "RAY_TMPDIR": str(folder)}):
        reread_settings()
        cluster = Cluster(folder, s3_server)
        yield cluster
        cluster.ray.shutdown()
    reread_settings()
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def cluster(running):
    yield running
    for node in list(running.ray.worker_nodes):
        running.kill(node)


def test_a_job_survives_its_client_a_lost_node_and_a_stop(cluster, tmp_path):
    store, first = tmp_path / 'it\'s a "store" $HOME `id`', cluster.add(num_cpus=1)
    study = ["terminal-cost", "--set", "environment=uav", "--set", "name=$(touch x); 'quoted'", "--trials", 15_000]
    job = cluster.command("submit", *study, "--store", store).stdout.strip()
    wait_until(lambda: trials_done(store))
    cluster.kill(first)
    stored = trials_done(store)
    cluster.add(num_cpus=1)
    wait_until(lambda: trials_done(store) > stored + 3000)
    assert cluster.command("stop", job).stdout == f"{job}: stopped\n"
    assert trials_done(store) < 45_000
    listed = json.loads(cluster.command("jobs", "--format", "json").stdout)
    assert {"job": job, "status": "stopped", "study": "$(touch x); 'quoted'", "store": str(store)} in listed
    log = cluster.command("logs", job).stdout
    assert "45,000 trials to compute" in log
    assert "To go on" in log

    cluster.add(num_cpus=1)
    assert "computed" in cluster.command("submit", "--store", store, "--follow").stderr
    assert_same_results(
        store, run_inline("terminal-cost", tmp_path / "local", trials=15_000, overrides=["environment=uav"])
    )
    assert TOKEN not in log
    assert not any(TOKEN.encode() in content for content in files_of(store).values())


def test_a_users_file_goes_to_the_cluster_and_its_results_to_s3(cluster, bucket, tmp_path):
    cluster.add(num_cpus=1)
    spec, _ = new(tmp_path / "my robot", system=True)
    (tmp_path / ".gitignore").write_text("*.py\n")
    done = cluster.command("submit", spec.name, "--store", bucket, "--trials", 40, "--follow", cwd=tmp_path)
    assert os.environ["AWS_SECRET_ACCESS_KEY"] not in done.stderr
    assert "top_speed" in set(table(bucket).metric)
    mppilab("report", bucket, "--out", tmp_path / "report.html")
    assert_same_results(bucket, run_inline(spec, tmp_path / "local", trials=40))


def test_run_attaches_from_the_head_and_gpu_requests_do_not_hang(cluster, tmp_path):
    run = ["run", "terminal-cost", "--set", "environment=uav", "--trials", 5, "--store", tmp_path / "store"]
    run += ["--address", cluster.ray.address]
    cluster.add(num_cpus=1)
    assert "no GPU, and no autoscaler" in mppilab(*run, "--device", "gpu", status=2).stderr
    assert "no worker for 1 s" in mppilab(*run, "--device", "gpu", "--wait", 1, status=1).stderr
    cluster.add(num_cpus=0, num_gpus=1)
    assert "was given a GPU, and JAX finds none" in mppilab(*run, status=1).stderr
    mppilab(*run, "--device", "cpu")
    assert not status(tmp_path / "store").missing.any()


def test_declared_gpus_get_warm_workers_with_capped_memory(cluster):
    import ray

    from mppilab.study.spec.load import load_study
    from mppilab.workers.cluster.connection import connected
    from mppilab.workers.cluster.devices import Device
    from mppilab.workers.cluster.pool import RayPool
    from mppilab.workers.options import Options
    from mppilab.workers.schedule.plan import Block

    def probe(*arguments):
        import contextlib
        import os
        import time

        from mppilab.workers.cluster.task import run_block

        with contextlib.suppress(Exception):
            run_block(*arguments)
        time.sleep(0.5)
        return os.getpid(), *(os.environ[name] for name in ("CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION"))

    cluster.add(num_cpus=4, num_gpus=1)
    with connected(Options(address=cluster.ray.address)):
        pool = RayPool(load_study({}), Device("gpu", 0.5), probe)
        wait_until(lambda: pool.slots() == 2)  # an earlier test's dead node may still be counted
        answers = ray.get([pool.start(Block(0, (0,), first, 1)) for first in range(16)])
    assert len({pid for pid, *_ in answers}) == 2
    assert {tuple(rest) for _, *rest in answers} == {("0", "0.450")}


def test_mistakes_are_refused_quickly_and_clearly(cluster, tmp_path):
    (tmp_path / "file").touch()
    submit = ["submit", "terminal-cost", "--store"]
    assert "temporary folder" in cluster.command(*submit, "results/store", status=2).stderr
    assert "on the cluster: cannot write" in cluster.command(*submit, tmp_path / "file" / "store", status=2).stderr
    assert "no such job" in cluster.command("logs", "mppilab-absent", status=2).stderr
    assert "cannot reach" in mppilab("jobs", "--address", f"127.0.0.1:{free_port()}", status=1).stderr
    assert "hunter2" not in mppilab("jobs", "--address", "http://me:hunter2@127.0.0.1:9", status=2).stderr
    without = {name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"} | {"HOME": str(tmp_path)}
    assert "needs a token" in cluster.command("jobs", env=without, status=2).stderr
    wrong = cluster.command("jobs", env=without | {"RAY_AUTH_TOKEN": "f" * 64}, status=2).stderr
    assert "refused the token" in wrong
    assert "f" * 64 not in wrong
    cluster.command("jobs", env=os.environ | {"RAY_ADDRESS": "http://127.0.0.1:9"})


def test_another_version_of_ray_is_refused(cluster, tmp_path, monkeypatch):
    from mppilab.study import InputError
    from mppilab.workers import submit

    monkeypatch.setattr("ray.__version__", "2.99.0")
    with pytest.raises(InputError, match=r"this machine 2\.99\.0"):
        submit({}, tmp_path / "store", cluster.url)


def test_a_store_inside_rays_session_is_refused(tmp_path, monkeypatch):
    from mppilab.study import InputError
    from mppilab.workers.submitted.entry_point import check_lasting

    folder = tmp_path / "session_1" / "runtime_resources" / "job"
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)
    check_lasting(str(tmp_path / "store"))
    with pytest.raises(InputError, match="would vanish"):
        check_lasting(str(tmp_path / "session_1" / "store"))


def test_the_cluster_file_is_valid_and_closed():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(YAML(typ="safe").load(ROOT / "cluster.yaml"))
    validate_config(config)
    head, worker = (config["available_node_types"][name] for name in ("head", "gpu"))
    commands = " ".join(command for key, value in config.items() if key.endswith("_commands") for command in value)
    assert "--dashboard-host=127.0.0.1" in commands
    assert "requirements.lock" in commands
    assert not any(word in commands for word in ("0.0.0.0", "ray-wheels", "RAY_AUTH_MODE=disabled"))
    assert worker["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert (worker["min_workers"], worker["resources"]["GPU"], head["resources"]["CPU"]) == (0, 1, 0)
    assert "IamInstanceProfile" not in worker["node_config"]
