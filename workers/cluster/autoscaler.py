"""What a cluster has, and what its autoscaler can add.

Ray publishes no list of the node types that it may launch. What every autoscaler does publish, KubeRay's too, is
its answer to the present demand. So the way to learn whether it can supply a device is to ask for one.
"""

import json
import re
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import ray

from mppilab.study.machine.devices import Device
from mppilab.workers.cluster.failed_nodes import SetUps, log_end
from mppilab.workers.cluster.ray_internals import cluster_status, first_generation_status, logs_folder
from mppilab.workers.schedule.pool import Supply

_ANSWER_SECONDS = 60.0
_FIRST_REPORT_SECONDS = 12.0  # an autoscaler reports every 5 s
_POLL_SECONDS = 0.25
_REQUEST_SECONDS = 10
_HEAD = "node:__internal_head__"  # a resource that only the head has
_STARTED_BY_HAND = re.compile(r"node_[0-9a-f]{56}")  # the type that Ray makes up for such a node


class Report(NamedTuple):
    """The autoscaler's last report. It was made from the cluster's state at `version`."""

    version: float
    elastic: bool
    refused: set[str]  # resources that were asked for, and that no node it may launch has
    launching: int
    starting: dict[str, str]  # the type of each node that is launched, and has not joined
    trouble: str


def _report(status: Any) -> Report | None:
    state, nodes = status.autoscaling_state, status.cluster_resource_state.node_states
    if not state.last_seen_cluster_resource_state_version:
        return _first_generation_report()
    failures = sorted(state.failed_instance_requests, key=lambda each: each.failed_ts)
    # It also refuses what exceeds its limits, as another job's demand may.
    asked: Counter[str] = Counter()
    for each in status.cluster_resource_state.pending_resource_requests:
        asked.update(dict.fromkeys(each.request.resources_bundle, each.count))
    refusals = Counter(name for request in state.infeasible_resource_requests for name in request.resources_bundle)
    return Report(
        version=state.last_seen_cluster_resource_state_version,
        elastic=any(node.instance_id and node.ray_node_type_name for node in nodes),
        refused={name for name, count in refusals.items() if count >= asked[name]},
        launching=len(state.pending_instances) + sum(each.count for each in state.pending_instance_requests),
        starting={each.instance_id: each.ray_node_type_name for each in state.pending_instances},
        trouble=_launch_error(failures[-1].ray_node_type_name, failures[-1].reason) if failures else "",
    )


def _launch_error(kind: str, reason: str) -> str:
    """Why a node could not be launched.

    The report leaves out the cloud's own words, so on the head they are read from the autoscaler's log.
    """
    causes = [re.sub(r"^.*with request id [^:]*:\s*", "", reason) or "see monitor.log on the head"]
    pattern = rf"Failed to launch \d+ nodes of type {re.escape(kind)}: (.+)"
    causes += re.findall(pattern, log_end(Path(logs_folder(), "monitor.log")))
    return f"{kind}: {causes[-1]}"


def _first_generation_report() -> Report | None:
    """The report of Ray's older autoscaler.

    That names no refusal, so demand that it launches nothing for counts as one.
    """
    status = json.loads(first_generation_status() or "{}")
    if not (summary := status.get("autoscaler_report")):
        return None
    launching = len(summary["pending_nodes"]) + sum(summary["pending_launches"].values())
    failures = [
        f"{kind}: {record['unavailable_node_information']['description']}"
        for kind, record in summary["node_availability_summary"]["node_availabilities"].items()
        if not record["is_available"]
    ]
    asked = {name for bundle, _ in status["load_metrics_report"]["resource_demand"] for name in bundle}
    return Report(
        version=status["time"],
        elastic=not summary["active_nodes"] or not all(map(_STARTED_BY_HAND.fullmatch, summary["active_nodes"])),
        refused=set()
        if failures or any(summary["pending_launches"].values())
        else asked - {*summary["pending_resources"]},
        launching=launching,
        starting={address: kind for address, kind, _ in summary["pending_nodes"] if address},
        trouble=failures[-1] if failures else "",
    )


def cluster_supply(device: Device, set_ups: SetUps) -> Supply:
    status = cluster_status(_REQUEST_SECONDS)
    slots, report = device.slots(ray.cluster_resources()), _report(status)
    awaited = f"a free {device.resource}" if slots else f"a node with a {device.resource}"
    if report is None:
        return Supply(slots, shared=True, awaited=awaited)
    nodes = status.cluster_resource_state.node_states
    set_ups.see(report.starting, {each.node_id for each in nodes if _HEAD not in each.total_resources})
    if failure := set_ups.failure(Path(logs_folder())):
        return Supply(slots, shared=True, awaited=awaited, failed_set_up=failure)
    if report.launching:
        awaited += f" (the autoscaler is starting {report.launching})"
    return Supply(slots, True, report.elastic, bool(report.launching), awaited, " ".join(report.trouble.split()))


def can_add(device: Device, tick: Callable[[], None]) -> bool:
    """Whether an autoscaler will launch a node with this device. If so, it has begun to."""
    started, request = time.monotonic(), None
    rounds: list[float] = []
    try:
        while (waited := time.monotonic() - started) < _ANSWER_SECONDS:
            report = _report(cluster_status(_REQUEST_SECONDS))
            if not report.elastic if report else waited > _FIRST_REPORT_SECONDS:
                return False
            if report:
                request = request or ray.remote(**device.request)(lambda: None).remote()  # type: ignore[call-overload]
                if report.version not in rounds:
                    rounds.append(report.version)
                # The first report is older than the request, and the second may have been under way.
                if len(rounds) > 2 or device.slots(ray.cluster_resources()):
                    return device.resource not in report.refused
            tick()
            time.sleep(_POLL_SECONDS)
        return True  # it exists and is slow, so the run waits for it
    finally:
        if request:
            ray.cancel(request)
