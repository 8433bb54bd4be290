"""Sets of trial numbers as sorted half-open ranges, which stay small however many trials there are."""

from collections.abc import Iterable

import numpy as np

Ranges = list[tuple[int, int]]


def runs(mask: np.ndarray, offset: int = 0) -> Ranges:
    edges = (np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def merged(ranges: Iterable[tuple[int, int]]) -> Ranges:
    joined: Ranges = []
    for start, stop in sorted(ranges):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined


def gaps(ranges: Ranges, start: int, stop: int) -> Ranges:
    """What the ranges leave out of start … stop − 1."""
    starts, stops = [start, *(end for _, end in ranges)], [*(begin for begin, _ in ranges), stop]
    clipped = ((max(begin, start), min(end, stop)) for begin, end in zip(starts, stops, strict=True))
    return [(begin, end) for begin, end in clipped if begin < end]


def count(ranges: Ranges) -> int:
    return sum(stop - start for start, stop in ranges)


def spelled(ranges: Ranges) -> str:
    return ", ".join(f"{start}-{stop - 1}" if stop - start > 1 else str(start) for start, stop in ranges)
