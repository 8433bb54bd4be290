"""Gives the workers of cluster.yaml the head's own image. It runs on the head, before Ray starts there.

The head launches the workers, and has no right to look an image up by name in SSM, as `ray up` did for the head.
"""

import json
import sys
from pathlib import Path

import boto3

PLACEHOLDER = "ami-of-the-head"


def _head_image(cluster: str, region: str) -> str:
    wanted = {"tag:ray-cluster-name": cluster, "tag:ray-node-type": "head", "instance-state-name": "running"}
    filters = [{"Name": name, "Values": [value]} for name, value in wanted.items()]
    found = boto3.client("ec2", region_name=region).describe_instances(Filters=filters)["Reservations"]
    if not found:
        sys.exit(f"error: the cluster {cluster} has no running head in {region}. Start it with `ray up`.")
    return found[0]["Instances"][0]["ImageId"]


def main(path: Path) -> None:
    """Writes the head's image into `path`, the autoscaler's copy of cluster.yaml, which `ray up` writes as JSON."""
    config = json.loads(path.read_bytes())
    for kind in config["available_node_types"].values():
        if kind["node_config"].get("ImageId") == PLACEHOLDER:
            kind["node_config"]["ImageId"] = _head_image(config["cluster_name"], config["provider"]["region"])
    path.write_text(json.dumps(config))


if __name__ == "__main__":
    main(Path(sys.argv[1]).expanduser())
