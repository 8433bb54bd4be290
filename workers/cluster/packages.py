"""Finds a package that a cluster lacks, before any node is rented for it."""

import contextlib
import importlib.util
from collections.abc import Iterable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mppilab.study.errors import InputError

_ANSWER_SECONDS = 60.0


def _lacking(modules: Iterable[str]) -> list[str]:
    def is_there(module: str) -> bool:
        try:
            return importlib.util.find_spec(module) is not None
        except ImportError:  # its parent is missing
            return False

    return sorted(module for module in modules if not is_there(module))


def _on_a_running_node(modules: list[str]) -> bool:
    """Whether some running node has all the modules.

    On a cluster that was put together by hand, the workers may have what the head lacks.
    """
    lacking_there = ray.remote(_lacking)
    nodes = [each["NodeID"] for each in ray.nodes() if each["Alive"] and each["Resources"].keys() & {"CPU", "GPU"}]
    places: list[Any] = [NodeAffinitySchedulingStrategy(node, soft=False) for node in nodes]
    answers = [lacking_there.options(num_cpus=0, scheduling_strategy=each).remote(modules) for each in places]
    for answer in answers:
        with contextlib.suppress(ray.exceptions.RayError):
            if not ray.get(answer, timeout=_ANSWER_SECONDS):
                return True
    return False


def check_packages(modules: set[str]) -> None:
    """Raises InputError if neither the head nor a running node has these modules.

    The head stands for the nodes that an autoscaler would add, which are set up as it was.
    """
    lacking = _lacking(modules)
    if lacking and not _on_a_running_node(lacking):
        raise InputError(
            f"the study imports {', '.join(lacking)}, which the cluster lacks. Install each on every node: with "
            "cluster.yaml, add its package to `setup_commands`, and run `ray up` again."
        )
