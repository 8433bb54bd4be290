"""Rows of a benchmark's table, and the clock."""

import time
from collections.abc import Callable, Mapping
from typing import Any

# A piece of work, and the steps that it takes.
Work = tuple[Callable[[], object], int]


def row(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {what} | {measured} | {target} | {verdict} |", flush=True)


def heading(title: str) -> None:
    print(f"\n| {title} | measured | target | |\n| --- | --- | --- | --- |", flush=True)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_seconds(works: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each one's best time. They take turns, so that a busy moment does not favour one of them."""
    for work in works.values():
        work()
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in works}


def micros(works: dict[str, Work], rounds: int = 5) -> dict[str, float]:
    """Microseconds a step."""
    times = best_seconds({name: work for name, (work, _) in works.items()}, rounds)
    return {name: 1e6 * times[name] / steps for name, (_, steps) in works.items()}


def fastest(configurations: dict[Any, Callable[[], Work]]) -> tuple[Any, Work]:
    works = {name: make() for name, make in configurations.items()}
    times = micros(works, 2)
    return (best := min(times, key=times.__getitem__)), works[best]
