"""The work that is left, handed out in blocks. A trial's bits do not depend on its block, so blocks are
sized by the clock."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mppilab.study import ranges
from mppilab.study.description import Group
from mppilab.study.ranges import Ranges

_FIRST_TRIALS = 2  # in a program's first block, whose speed is not yet known
_GROWTH = 64  # the most that a block may exceed the one that timed it
_SHORTEST_SHARE = 0.2  # of a full block, as blocks shrink towards the end
_BLOCK_BYTES = 16 << 20


@dataclass(frozen=True)
class Block:
    group: int
    points: tuple[int, ...]
    first: int
    count: int
    attempts: int = 0

    @property
    def size(self) -> int:
        return self.count * len(self.points)


class Timing(NamedTuple):
    seconds: float  # for one trial of one point
    trials: int  # of the block that was timed
    fewest: int  # trials, over all points, that keep the device full


class Plan:
    def __init__(self, groups: Sequence[Group], missing: Mapping[int, Ranges], trial_bytes: int) -> None:
        self._groups, self._trial_bytes = groups, trial_bytes
        self._group_of = {point: number for number, group in enumerate(groups) for point in group.points}
        self._missing: dict[int, deque[tuple[int, int]]] = {point: deque() for point in self._group_of}
        self._open: dict[int, dict[int, None]] = {}  # by program, the groups that have work, in order
        self._again: deque[Block] = deque()
        self._of_group: dict[int, Timing] = {}
        self._of_program: dict[int, Timing] = {}
        self._probed: set[int] = set()
        self.waiting = 0  # trials, over all points, that are not handed out
        for point in self._group_of:
            self.add(point, missing[point])

    def add(self, point: int, trials: Ranges) -> None:
        if trials:
            group = self._group_of[point]
            self._missing[point].extend(trials)
            self._open.setdefault(self._groups[group].program, {})[group] = None
            self.waiting += ranges.count(trials)

    def retry(self, block: Block) -> None:
        """One point at a time, so that a point that fails takes no other with it."""
        self._again.extend(replace(block, points=(point,), attempts=block.attempts + 1) for point in block.points)
        self.waiting += block.size

    def abandon(self, point: int) -> None:
        dropped = sum(block.size for block in self._again if block.points == (point,))
        self.waiting -= dropped + ranges.count(list(self._missing[point]))
        self._again = deque(block for block in self._again if block.points != (point,))
        self._missing[point].clear()
        self._close_if_empty(self._group_of[point])

    def timed(self, block: Block, seconds: float, fewest: int) -> None:
        program, timing = self._groups[block.group].program, Timing(seconds / block.size, block.count, fewest)
        if block.count * 4 >= self._of_group.get(block.group, timing).trials:  # a scrap says little
            self._of_group[block.group] = self._of_program[program] = timing

    def _timing(self, group: int) -> Timing | None:
        return self._of_group.get(group) or self._of_program.get(self._groups[group].program)

    def expected_seconds(self, block: Block) -> float | None:
        timing = self._timing(block.group)
        return timing and timing.seconds * block.size

    def next_block(self, seconds: float, workers: int) -> Block | None:
        """About `seconds` of work, and less towards the end so that the workers finish together."""
        if self._again:
            self.waiting -= self._again[0].size
            return self._again.popleft()
        if not self._open:
            return None
        # While one worker compiles a program, the others start on other programs.
        ready = (each for each in self._open if each in self._of_program or each not in self._probed)
        program = next(ready, next(iter(self._open)))
        self._probed.add(program)
        group = next(iter(self._open[program]))
        heads = {point: self._missing[point][0] for point in self._groups[group].points if self._missing[point]}
        first = min(start for start, _ in heads.values())
        points = tuple(point for point, (start, _) in heads.items() if start == first)
        reach = min(stop if start == first else start for start, stop in heads.values())
        block = Block(group, points, first, min(reach - first, self._count(group, len(points), seconds, workers)))
        for point in points:
            _, stop = self._missing[point].popleft()
            if first + block.count < stop:
                self._missing[point].appendleft((first + block.count, stop))
        self.waiting -= block.size
        self._close_if_empty(group)
        return block

    def _count(self, group: int, points: int, seconds: float, workers: int) -> int:
        if (timing := self._timing(group)) is None:
            return _FIRST_TRIALS
        share = max(self.waiting * timing.seconds / (2 * workers), _SHORTEST_SHARE * seconds)
        by_clock = min(min(seconds, share) / max(timing.seconds * points, 1e-9), _GROWTH * timing.trials)
        by_memory = _BLOCK_BYTES // (self._trial_bytes * points)
        return max(int(min(max(by_clock, timing.fewest // points), by_memory)), 1)

    def _close_if_empty(self, group: int) -> None:
        program, points = self._groups[group]
        if program in self._open and not any(self._missing[point] for point in points):
            self._open[program].pop(group, None)
            if not self._open[program]:
                del self._open[program]
