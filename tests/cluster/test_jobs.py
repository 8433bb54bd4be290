"""Studies submitted to a real cluster, or attached to it."""

import json
import math
import os
import random
import subprocess
import time

import pytest
from helpers import COMMAND, assert_same_results, files_of, free_port, mppilab, run_inline, trials_done, wait_until

from mppilab.analysis import table
from mppilab.analysis.tuning import candidates
from mppilab.study import load_results, new, status, verify
from mppilab.workers import stop

READS_ITS_FILE = """\
import dataclasses, pathlib
from mppilab.control import Metric, pendulum

def build(data: pathlib.Path):
    last = float(data.read_bytes()[-1])
    metrics = {"last_byte": Metric(lambda x, u: last + 0 * x[0], "max")}
    return dataclasses.replace(pendulum(), max_steps=2, metrics=metrics)
"""


def test_a_job_survives_its_client_a_lost_node_and_a_stop(cluster, tmp_path):
    store, first = tmp_path / 'it\'s a "store" $HOME `id`', cluster.add(num_cpus=1)
    study = ["terminal-cost", "--set", "environment=uav", "--set", "name=$(touch x); 'quoted'", "--trials", 15_000]
    job = cluster.command("submit", *study, "--store", store).stdout.strip()
    wait_until(lambda: trials_done(store))
    cluster.kill(first)
    stored = trials_done(store)
    cluster.add(num_cpus=1)
    wait_until(lambda: trials_done(store) > stored + 3000, 600)  # a worker on the lost node may get 300 s to start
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
    token = os.environ["RAY_AUTH_TOKEN"]
    assert token not in log
    assert not any(token.encode() in content for content in files_of(store).values())


def test_a_users_file_is_tuned_on_the_cluster_and_its_results_go_to_s3(cluster, bucket, tmp_path):
    cluster.add(num_cpus=1)
    spec, _ = new(tmp_path / "my robot", system=True)
    (tmp_path / ".gitignore").write_text("*.py\n")
    tune = {"metric": "top_speed", "direction": "min", "budget": 300, "over": {"controller.lambda0": {"log": [0.1, 9]}}}
    spec.write_text(f"{spec.read_text()}tune: {tune}\n")
    done = cluster.command("submit", spec.name, "--store", bucket, "--trials", 40, "--follow", cwd=tmp_path)
    assert os.environ["AWS_SECRET_ACCESS_KEY"] not in done.stderr
    assert "top_speed" in set(table(bucket).metric)
    mppilab("report", bucket, "--out", tmp_path / "report.html")
    assert_same_results(bucket, run_inline(spec, tmp_path / "local", trials=40))
    assert candidates(bucket).equals(candidates(tmp_path / "local"))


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


def test_files_beyond_rays_upload_limit_reach_the_worker(cluster, tmp_path):
    cluster.add(num_cpus=1)
    (tmp_path / "robot.py").write_text(READS_ITS_FILE)
    (tmp_path / "data.bin").write_bytes(random.Random(0).randbytes(120 << 20) + bytes([7]))
    spec = "{trials: 3, environment: {base: robot.py, data: data.bin}, controller: {horizon: 2}}"
    (tmp_path / "spec.yaml").write_text(spec)
    cluster.command("submit", "spec.yaml", "--store", tmp_path / "store", "--follow", cwd=tmp_path)
    assert load_results(tmp_path / "store").last_byte.values.tolist() == [7] * 3


def test_a_stop_leaves_time_to_store_finished_blocks_on_a_slow_s3(cluster, bucket):
    cluster.add(num_cpus=1)
    study = ["terminal-cost", "--set", "environment=uav", "--trials", 100_000]
    job = cluster.command("submit", *study, "--store", bucket).stdout.strip()
    wait_until(lambda: trials_done(bucket))
    held = []

    def hold_a_write(method, path):
        if method == "PUT" and "/steps/c" in path:
            held.append(path)
            return "503" if time.monotonic() < back else None

    back, cluster.s3.fault = math.inf, hold_a_write
    wait_until(lambda: held)
    stored, back = trials_done(bucket), time.monotonic() + 10
    assert stop(job, cluster.url) == "stopped"
    assert trials_done(bucket) > stored
    assert "To go on" in cluster.command("logs", job).stdout


def test_a_package_that_the_cluster_lacks_is_named_unless_a_running_node_has_it(cluster, tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "only_mine.py").write_text("VALUE = 7")
    (tmp_path / "sim.py").write_text("def episode(seed):\n    import only_mine\n    return only_mine.VALUE")
    (tmp_path / "spec.yaml").write_text("{trials: 2, function: 'sim.py:episode'}")
    with_it = {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))}
    submit = ["submit", tmp_path / "spec.yaml", "--store", tmp_path / "store", "--follow"]
    said = cluster.command(*submit, env=os.environ | with_it, status=2).stderr
    assert "imports only_mine, which the cluster lacks" in said
    cluster.add(with_it, num_cpus=1)
    cluster.command(*submit, env=os.environ | with_it)
    assert trials_done(tmp_path / "store") == 2


def test_a_job_whose_head_is_killed_goes_on_from_its_store_on_a_new_cluster(cluster, tmp_path):
    store = tmp_path / "store"
    local = run_inline("terminal-cost", tmp_path / "local", trials=5000, overrides=["environment=uav"])
    cluster.add(num_cpus=1)
    submit = ["submit", "terminal-cost", "--set", "environment=uav", "--trials", 5000, "--store", store]
    job = cluster.command(*submit).stdout.strip()
    follow = [*COMMAND, "logs", job, "--follow", "--address", cluster.url]
    with subprocess.Popen(follow, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as following:
        assert "15,000 trials to compute" in following.stdout.readline()
        stored = wait_until(lambda: trials_done(store))
        cluster.kill_head()
        said = following.communicate(timeout=90)[1]
    assert following.returncode == 1
    assert "submit again" in said
    assert "Traceback" not in said
    cluster.ray.shutdown()
    assert stored <= (kept := trials_done(store)) < 15_000

    cluster.start_head()
    cluster.add(num_cpus=1)
    assert f"{15_000 - kept:,} trials to compute" in cluster.command(*submit, "--follow").stderr
    assert verify(store).empty
    assert_same_results(store, local)
