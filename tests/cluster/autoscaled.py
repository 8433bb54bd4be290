"""cluster.yaml's head, with Ray's real autoscaler and moto for AWS. No node ever comes, since moto runs none.

`test_autoscaler.py` runs this in namespaces of its own, where loopback is the only address and every process ends
with this one.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import boto3
import psutil
from helpers import ROOT, mppilab, wait_until
from moto.ec2.exceptions import EC2ClientError
from moto.ec2.models import EC2Backend
from moto.server import ThreadedMotoServer
from ray._raylet import GcsClient
from ray.autoscaler._private.util import prepare_config
from ray.autoscaler.v2.sdk import get_cluster_resource_state
from ruamel.yaml import YAML

from mppilab.workers import logs, stop

BOOTSTRAP = Path.home() / "ray_bootstrap_config.yaml"


# It stands for a node on which one command of the set-up fails, and connects to nothing.
SSH = """#!/bin/sh
case "$*" in *"[mujoco]"*) echo "error: No space left on device" >&2; exit 2;; esac
"""


def start_head(ec2, config, sets_up):
    """What `ray up` does, less its SSH and its `ray stop`."""
    config["provider"]["disable_node_updaters"] = not sets_up
    config["file_mounts"] = {}
    network = {
        "SubnetIds": [ec2.describe_subnets()["Subnets"][0]["SubnetId"]],
        "SecurityGroupIds": [ec2.describe_security_groups()["SecurityGroups"][0]["GroupId"]],
    }
    for kind in config["available_node_types"].values():
        kind["node_config"] |= network
    tags = {"cluster-name": "mppilab", "node-type": "head", "user-node-type": "head", "node-status": "up-to-date"}
    tags = [{"Key": f"ray-{name}", "Value": value} for name, value in tags.items()]
    image = ec2.describe_images()["Images"][0]["ImageId"]
    head = ec2.run_instances(
        ImageId=image, MinCount=1, MaxCount=1, TagSpecifications=[{"ResourceType": "instance", "Tags": tags}]
    )["Instances"][0]
    second_generation = os.environ["RAY_enable_autoscaler_v2"] == "1"  # noqa: SIM112
    if not second_generation:
        config["upscaling_speed"] = 1000  # KubeRay's default
    (Path.home() / "venv").symlink_to(sys.prefix)
    variables = {"RAY_OVERRIDE_RESOURCES": '{"CPU": 0}', "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": str(100 << 20)}
    if sets_up:
        config["auth"]["ssh_private_key"] = os.devnull
        (folder := Path.home() / "bin").mkdir()
        for name in ("ssh", "rsync"):
            (folder / name).write_text(SSH)
            (folder / name).chmod(0o755)
        variables["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"
    BOOTSTRAP.write_text(json.dumps(config))
    if second_generation:
        variables |= {"RAY_CLOUD_INSTANCE_ID": head["InstanceId"], "RAY_NODE_TYPE_NAME": "head"}
    for command in config["head_start_ray_commands"]:
        if "ray stop" not in command:
            subprocess.run(
                ["bash", "-c", command.split("&&")[-1]],
                env=os.environ | variables,
                check=True,
                stdout=subprocess.DEVNULL,
            )
    return image


def allow_workers(count):
    config = json.loads(BOOTSTRAP.read_text())
    config["available_node_types"]["gpu"]["max_workers"] = count
    (edited := BOOTSTRAP.with_suffix(".new")).write_text(json.dumps(config))
    edited.replace(BOOTSTRAP)


def no_capacity(*_, **__):
    raise EC2ClientError("InsufficientInstanceCapacity", "There is no Spot capacity available.")


def await_line(job, text):
    try:
        wait_until(lambda: text in logs(job) or time.sleep(1), 60)
    finally:
        print(logs(job))


def demand():
    return get_cluster_resource_state(GcsClient(address="127.0.0.1:6379")).pending_resource_requests


def main(sets_up):
    assert os.getpid() == 1
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    assert [name for name, state in psutil.net_if_stats().items() if state.isup] == ["lo"]
    ThreadedMotoServer(ip_address="127.0.0.1", port=5000, verbose=False).start()
    os.environ.update(AWS_ENDPOINT_URL="http://127.0.0.1:5000", MPPILAB_ADDRESS="http://127.0.0.1:8265")
    config = prepare_config(YAML(typ="safe").load(ROOT / "cluster.yaml"))
    ec2 = boto3.client("ec2", region_name=config["provider"]["region"])
    boto3.client("s3").create_bucket(Bucket="my-bucket")
    image = start_head(ec2, config, sets_up)

    def workers():
        found = ec2.describe_instances(Filters=[{"Name": "tag:ray-node-type", "Values": ["worker"]}])
        return [each for group in found["Reservations"] for each in group["Instances"]]

    submit = ["submit", "terminal-cost", "--trials", "1e6", "--store", "s3://my-bucket/terminal-cost"]
    if sets_up:
        said = mppilab(*submit, "--device", "cpu", "--workers", 32, "--follow", status=1).stderr
        print(said)
        assert "nodes of type cpu were launched and never joined" in said
        assert "No space left on device" in said
        wait_until(lambda: not demand())
        assert {each["InstanceType"] for each in workers()} == {"c6a.4xlarge"}
        assert len(workers()) <= 4  # the two that it needs, and those that Ray replaces them with at once
        return

    allow_workers(0)
    assert "no autoscaler that could add one" in mppilab(*submit, "--device", "gpu", status=2).stderr

    allow_workers(8)
    launch, EC2Backend.run_instances = EC2Backend.run_instances, no_capacity
    job = mppilab(*submit, "--device", "gpu").stdout.strip()
    await_line(job, "waiting for a node with a GPU")
    await_line(job, "no Spot capacity")
    EC2Backend.run_instances = launch
    wait_until(lambda: len(workers()) == 8 or time.sleep(1), 90)
    assert {(each["ImageId"], each["InstanceType"]) for each in workers()} == {(image, "g6.xlarge")}
    await_line(job, "the autoscaler is starting 8")
    assert stop(job) == "stopped"
    wait_until(lambda: not demand())

    job = mppilab(*submit, "--wait", 600).stdout.strip()
    assert "GPU" in wait_until(demand)[0].request.resources_bundle
    await_line(job, "waiting for a node with a GPU")


if __name__ == "__main__":
    main(sets_up="failing set-up" in sys.argv)
