"""Notices nodes that an autoscaler launches and that never join. Ray reports no such failure, and launches more."""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path

_MOST_IN_A_ROW = 2  # one may be a spot node that was taken back
_LOG_BYTES = 1 << 18
_SET_UP_ERROR = re.compile(r"^\W*(?:error|fatal|E): .+|^.*(?:command not found|No solution found).*", re.I | re.M)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def log_end(path: Path) -> str:
    """The last part of a log as text, or "" if it cannot be read, as on any node but the head."""
    with contextlib.suppress(OSError), path.open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
        return _COLOUR.sub("", log.read().decode(errors="replace"))
    return ""


class SetUps:
    """Counts the nodes in a row that stopped starting without having joined."""

    def __init__(self) -> None:
        self._starting: Mapping[str, str] = {}
        self._nodes: set[bytes] = set()
        self._arrivals = 0  # nodes that have joined, and that the autoscaler may still list as starting
        self._failed: list[str] = []  # their types, since a node last joined

    def see(self, starting: Mapping[str, str], nodes: set[bytes]) -> None:
        """Takes in the autoscaler's latest state.

        `starting` has the type of each node that is being set up, and `nodes` all but the head that have joined.
        """
        if joined := nodes - self._nodes:
            self._arrivals, self._failed = self._arrivals + len(joined), []
        gone = [kind for name, kind in self._starting.items() if name not in starting]
        self._failed += gone[self._arrivals :]
        self._arrivals = min(max(self._arrivals - len(gone), 0), len(starting))
        self._starting, self._nodes = starting, self._nodes | nodes

    def failure(self, logs: Path) -> str:
        """A message if so many nodes have failed that more would be rented in vain, and else ""."""
        if len(self._failed) < _MOST_IN_A_ROW:
            return ""
        errors = _SET_UP_ERROR.findall(log_end(logs / "monitor.err") + log_end(logs / "monitor.out"))
        cause = f' The last error was "{errors[-1].strip()[:300]}".' if errors else ""
        return (
            f"nodes of type {self._failed[-1]} were launched and never joined, so their set-up probably fails.{cause} "
            f"Its output is in {logs}/monitor.* on the head, which `ray monitor cluster.yaml` shows."
        )
