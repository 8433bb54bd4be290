"""A compiled program that gives every step of its trials. It is the study's own, wrapped in a `Recording`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mppilab.control.protocols.base import Builders, Protocol
from mppilab.control.protocols.episode import Episode
from mppilab.control.protocols.program import Program
from mppilab.control.protocols.recording import NOT_BEGUN, Bookmark, Recording, entry, unopened
from mppilab.control.tuned import compiling
from mppilab.control.tuned.lanes import tracing_for_a_gpu
from mppilab.control.tuned.narrow import run_narrow
from mppilab.control.tuned.operands import Operands, join
from mppilab.control.tuned.trees import size_in_bytes, take
from mppilab.control.tuned.wide import run_wide

_LOG_BYTES = 1 << 15  # the log is copied after each window of steps
_MOST_WINDOWS = 12  # in a stretch
_JOBS = 16  # in one call on a CPU


class Job(NamedTuple):
    operands: Any  # a point's, as the recorder takes them
    trial: int
    leg: int | None  # the one whose steps are kept; None for all


class Recorded(NamedTuple):
    results: dict[str, np.ndarray]  # as the study's program gives them
    log: dict[str, np.ndarray]  # a row for each state


class _Shapes(NamedTuple):
    jobs: int
    blank: Bookmark
    measured: dict[str, str]  # an episode's totals, and how each is reduced


class Recorder:
    """Runs chosen trials and returns every step of them. `device_bytes` and `cache` are as for a `Program`."""

    def __init__(
        self,
        builders: Builders,
        outline: Hashable,
        example: Operands,
        device_bytes: int | None,
        cache: Callable[[Callable[[], Any]], Any],
    ) -> None:
        self._builders, self._outline, self._example, self._device_bytes = builders, outline, example, device_bytes
        self._code, (self._shapes, self._tables) = cache(self._make)
        self.capacity, self.measured = self._shapes.jobs, self._shapes.measured

    def _build(self, operands: Operands, trial: Any) -> Protocol:
        return self._builders.trial(join(self._outline, operands), trial)

    def _make(self) -> tuple[Any, tuple[_Shapes, list[Array]]]:
        width, _, window, _ = Program(self._builders, self._outline, self._example, self._device_bytes).sizes
        measured: dict[str, str] = {}

        def example(operands: Operands, trial: Array) -> tuple[Bookmark, Any]:
            protocol = self._build(operands, trial)
            measured.update(protocol.tally.reductions if isinstance(protocol, Episode) else {})
            return (bookmark := unopened(protocol)), entry(protocol, *bookmark)

        (state, _), row = jax.eval_shape(example, self._example, np.uint32(0))
        blank = Bookmark(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state), np.int32(NOT_BEGUN))  # type: ignore[arg-type]
        is_narrow = self._device_bytes is None
        length = window * int(
            np.clip(_LOG_BYTES // (window * size_in_bytes(row)), 1, _MOST_WINDOWS if is_narrow else 2)
        )
        self._shapes = shapes = _Shapes(_JOBS if is_narrow else width, blank, measured)

        def stretch(jobs: Any, forgets: Array, points: Operands, one: Array, first: Array, count: Array) -> Any:
            def build(point: Operands, job: Array) -> Any:
                operands, trial, bookmark = take(jobs, job + point.words[0])
                return Recording(self._build(operands, trial), bookmark, length, forgets)

            if is_narrow:
                return run_narrow(build, shapes.jobs, window, points, one, first, count)[:2]
            with tracing_for_a_gpu():
                return run_wide(build, shapes.jobs, window, width, points, one, first, count)[:2]

        code, tables = compiling.compiled(
            jax.jit(stretch), *self._arguments([Job(self._example, 0, 0)], [blank], False)
        )
        return code, (shapes, tables)

    def _arguments(self, jobs: Sequence[Job], bookmarks: Sequence[Bookmark], forgets: bool) -> tuple[Any, ...]:
        """The program's arguments for these jobs, padded to its capacity.

        The layouts see one point, whose trials are the jobs. The count of points is data, as in the study's program.
        """
        rows = [(job.operands, np.uint32(job.trial), each) for job, each in zip(jobs, bookmarks, strict=True)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows, *rows[:1] * (self._shapes.jobs - len(rows)))
        points = Operands(np.zeros((2, 1), np.float32), np.zeros((2, 1), np.uint32))
        return stacked, np.bool_(forgets), points, np.int32(1), np.uint32(0), np.int32(len(rows))

    def run(self, jobs: Sequence[Job], advanced: Callable[[int], None], forgets: bool = False) -> list[Recorded]:
        """Runs at most `capacity` jobs to their end.

        `advanced` is called with the count of steps that each stretch took.
        """
        bookmarks, done = dict.fromkeys(range(len(jobs)), self._shapes.blank), dict[int, Recorded]()
        logs, legs, ends = ([list[Any]() for _ in jobs] for _ in range(3))
        while waiting := list(bookmarks):
            arguments = self._arguments([jobs[i] for i in waiting], list(bookmarks.values()), forgets)
            stretches = jax.tree.map(np.asarray, self._code(*arguments, *self._tables))
            for row, i in enumerate(waiting):
                summary, records = _rows(stretches, (0, row))
                log, last = _rows(summary["log"], slice(summary["filled"])), _rows(records["last"], records["ended"])
                logs[i].append(_of_leg(log, jobs[i].leg))
                ends[i] += [last] * len(_of_leg(last, jobs[i].leg)["leg"][:1])
                legs[i].append(_rows(records["results"], records["ended"]))
                bookmarks[i] = summary["bookmark"]
                if summary["finished"]:
                    del bookmarks[i]
                    end = _rows(_of_leg(ends[i][-1], jobs[i].leg), slice(-1, None))
                    results = jax.tree.map(np.copy, summary["results"]) | _joined(legs[i])
                    done[i] = Recorded(results, _joined([*logs[i], end]))
            advanced(int(stretches[0]["filled"][0].sum()))
        return [done[i] for i in range(len(jobs))]


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _of_leg(log: dict[str, np.ndarray], leg: int | None) -> dict[str, np.ndarray]:
    return _rows(log, (log["leg"] == leg) | (leg is None))


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
