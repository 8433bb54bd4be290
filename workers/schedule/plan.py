"""The work that is left, handed out in blocks.

A trial's bits do not depend on its block, so blocks are sized by the clock.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mppilab.study import ranges
from mppilab.study.description import Group
from mppilab.study.ranges import Ranges

_GROWTH = 64  # the most that a block may exceed the one that timed it
_SHORTEST_SHARE = 0.2  # of a full block, as blocks shrink towards the end
_LONGEST_SHARE = 4  # of a full block, beyond which points stop sharing their trials' noise
_BLOCK_BYTES = 16 << 20
_NARROWING = 16  # how much smaller the blocks are that search one which did not return
_SCANT = 16  # a full GPU can take this much longer than one that was timed nearly empty
_ALIKE = 4  # a point that is at most this much slower than its group belongs with it


@dataclass(frozen=True, eq=False)
class Block:
    program: int
    points: tuple[int, ...]
    first: int
    count: int

    @property
    def size(self) -> int:
        return self.count * len(self.points)

    @property
    def stop(self) -> int:
        return self.first + self.count


class Timing(NamedTuple):
    seconds: float  # for one trial of one point
    trials: int  # of the block that was timed
    fewest: int  # trials, over all points, that keep the device full


@dataclass
class _Aside:
    """A point that goes last and alone. Before trial `until`, its blocks have at most `most` trials."""

    until: int
    most: int
    unanswered: int  # how many of its blocks have not returned since one last did
    timing: Timing | None = None


class Plan:
    """The trials that each point still needs. `next_block` hands them out, and `timed` learns how long they take."""

    def __init__(self, groups: Sequence[Group], missing: Mapping[int, Ranges], trial_bytes: int) -> None:
        self._trial_bytes = trial_bytes
        self._groups: list[Group] = []
        self._group_of: dict[int, int] = {}
        self._missing: dict[int, deque[tuple[int, int]]] = {}
        self._open: dict[int, dict[int, None]] = {}  # by program, the groups that have work, in order
        self._aside: dict[int, _Aside] = {}
        self._of_group: dict[int, Timing] = {}
        self._of_program: dict[int, Timing] = {}
        self._doubtful: set[int] = set()  # programs that were slow to answer, and have not answered since
        self._waiting_in: dict[int, int] = {}
        self.abandoned: set[int] = set()
        self.waiting = 0  # trials, over all points, that are not handed out
        self.extend(groups, missing)

    def extend(self, groups: Sequence[Group], missing: Mapping[int, Ranges]) -> None:
        """Adds points with new numbers to the plan, which may already be running."""
        for group in groups:
            self._group_of |= dict.fromkeys(group.points, len(self._groups))
            self._missing |= {point: deque() for point in group.points}
            self._groups.append(group)
            self._waiting_in.setdefault(group.program, 0)
            for point in group.points:
                self.add(point, missing[point])

    def add(self, point: int, trials: Ranges) -> None:
        if trials and point not in self.abandoned:
            self._missing[point] = deque(ranges.merged([*self._missing[point], *trials]))
            self._changed(point, ranges.count(trials))

    def give_back(self, block: Block) -> None:
        for point in block.points:
            self.add(point, [(block.first, block.stop)])

    def abandon(self, point: int) -> None:
        self.abandoned.add(point)
        dropped, self._missing[point] = ranges.count(list(self._missing[point])), deque()
        self._changed(point, -dropped)

    def set_aside(self, block: Block) -> None:
        """Moves a block that has not returned to the back.

        Its points go after all others, and its program after other programs.
        """
        self._doubtful.add(block.program)
        for point in block.points:
            # Alone in the block, it is the cause. In company it may be innocent.
            unanswered = self._aside[point].unanswered if point in self._aside else 0
            if len(block.points) == 1:
                unanswered += 2
            self._aside[point] = _Aside(block.stop, max(block.count // _NARROWING, 1), unanswered)
            self._changed(point, 0)

    def timed(self, block: Block, seconds: float, fewest: int) -> None:
        timing = Timing(seconds / max(block.size, fewest), block.count, fewest)
        point, group = block.points[0], self._group_of[block.points[0]]
        self._doubtful.discard(block.program)
        if len(block.points) == 1 and (aside := self._aside.get(point)):
            aside.timing, aside.unanswered, usual = timing, 0, self._of_group.get(group, timing)
            searched = not self._missing[point] or self._missing[point][0][0] >= aside.until
            if not searched or timing.seconds > _ALIKE * usual.seconds:
                return
            del self._aside[point]
            self._changed(point, 0)
        if block.count * 4 >= self._of_group.get(group, timing).trials:  # a very small block says little about the time
            self._of_group[group] = self._of_program[block.program] = timing

    def _timing(self, point: int) -> Timing | None:
        if point in self._aside:
            return self._aside[point].timing
        group = self._group_of[point]
        return self._of_group.get(group) or self._of_program.get(self._groups[group].program)

    def expected_seconds(self, block: Block) -> float | None:
        if (timing := self._timing(block.points[0])) is None:
            return None
        scant = _SCANT if timing.trials * _GROWTH < timing.fewest else 1
        return scant * timing.seconds * max(block.size, timing.fewest)

    def seconds_left(self, guess: float) -> float:
        """The work that is left, in seconds of one worker.

        A trial of a program that has not been timed is taken to need `guess`.
        """
        timings = self._of_program
        return sum(n * (timings[each].seconds if each in timings else guess) for each, n in self._waiting_in.items())

    def has_others(self, block: Block, compiling: bool) -> bool:
        """Whether other work is waiting: other points, or other programs if the block is still `compiling`."""
        own = sum(ranges.count(list(self._missing[point])) for point in block.points)
        return self.waiting > (self._waiting_in[block.program] if compiling else own)

    def next_block(self, seconds: float, workers: int, warm: int | None = None) -> Block | None:
        """Hands out about `seconds` of work, and less towards the end.

        `warm` is a program that the worker has compiled.
        """
        heads = {point: self._missing[point][0] for point in self._next_points(warm)}
        if not heads:
            return None
        first = min(start for start, _ in heads.values())
        points = tuple(point for point, (start, _) in heads.items() if start == first)
        reach = min(stop if start == first else start for start, stop in heads.values())
        width, count = self._shape(points, seconds, workers)
        if aside := self._aside.get(points[0]):
            aside.unanswered += aside.timing is None
            count = min(count, aside.most) if first < aside.until else count
        program = self._groups[self._group_of[points[0]]].program
        block = Block(program, points[:width], first, min(reach - first, count))
        for point in block.points:
            _, stop = self._missing[point].popleft()
            if block.stop < stop:
                self._missing[point].appendleft((block.stop, stop))
            self._changed(point, -block.count)
        return block

    def _next_points(self, warm: int | None) -> list[int]:
        if not self._open:
            left = [point for point in self._aside if self._missing[point]]
            return [min(left, key=lambda point: self._aside[point].unanswered)] if left else []
        if warm not in self._open or warm in self._doubtful:
            # Programs take turns, so that workers compile different ones.
            warm = next((each for each in self._open if each not in self._doubtful), next(iter(self._open)))
            self._open[warm] = self._open.pop(warm)
        return list(filter(self._is_open, self._groups[next(iter(self._open[warm]))].points))

    def _shape(self, points: tuple[int, ...], seconds: float, workers: int) -> tuple[int, int]:
        """How many of the points a block takes, and how many trials of each."""
        if (timing := self._timing(points[0])) is None:
            return 1, 1
        each, width = max(timing.seconds, 1e-9), len(points)
        width = min(width, max(int(_LONGEST_SHARE * seconds / each), timing.fewest))
        share = max(self.waiting * each / (2 * workers), _SHORTEST_SHARE * seconds)
        by_clock = min(min(seconds, share) / (each * width), _GROWTH * timing.trials)
        by_memory = _BLOCK_BYTES // (self._trial_bytes * width)
        full = max(timing.fewest // width, 1)  # a GPU takes as long over a call that leaves its lanes empty
        return width, max(int(min(by_clock, by_memory)) // full, 1) * full

    def _is_open(self, point: int) -> bool:
        return bool(self._missing[point]) and point not in self._aside

    def _changed(self, point: int, trials: int) -> None:
        group = self._group_of[point]
        program, points = self._groups[group]
        self.waiting += trials
        self._waiting_in[program] += trials
        if self._is_open(point) or any(map(self._is_open, points)):
            self._open.setdefault(program, {})[group] = None
        elif program in self._open:
            self._open[program].pop(group, None)
            if not self._open[program]:
                del self._open[program]
