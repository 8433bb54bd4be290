"""Finds the changes of a spec that would alter the meaning of stored results, and words the refusal."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mppilab.study.description import Axis, Point, Settings, flatten
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import SELECTORS
from mppilab.study.labels import spelled

_MOST_SHOWN = 12


def refusal(changes: Sequence[str], fix: str = "") -> InputError:
    fix = fix or "Undo the change, sweep the key with its stored value among the values, or use a new --store."
    lines = "".join(f"\n  {line}" for line in changes[:_MOST_SHOWN])
    return InputError(f"this spec would change the meaning of the stored results:{lines}\n{fix}")


def covers(prefixes: Iterable[str], key: str) -> bool:
    return any(f"{key}.".startswith(f"{prefix}.") for prefix in prefixes)


def differences(old: Settings, new: Settings, excused: Callable[[str], bool] | None = None) -> list[str]:
    """A line for each key whose value differs between the settings, apart from those that are `excused`."""
    before, after = flatten(old.data), flatten(new.data)
    keys = [
        key
        for key in before | after
        if before.get(key) != after.get(key) and {} not in (before.get(key), after.get(key))
    ]
    if excused:
        keys = [key for key in keys if key in before and key in after and not excused(key)]
    # Another system or controller brings other defaults with it, which would bury the one real change.
    for section, selector in SELECTORS.items():
        if f"{section}.{selector}" in keys:
            keys = [key for key in keys if not key.startswith(f"{section}.") or key == f"{section}.{selector}"]
    keys = [key for key in keys if not key.startswith(("system.", "files"))] or ([] if excused else keys)

    def shown(flat: Mapping[str, Any], key: str) -> str:
        return spelled(flat[key])[:100] if key in flat else "not set"

    return [f"{key}: stored {shown(before, key)}, now {shown(after, key)}" for key in keys]


def check_neighbours(axes: Sequence[Axis], stored: Sequence[Point], new: Sequence[Point], written: set[str]) -> None:
    """Raises InputError unless each new point differs from its nearest stored one only by its labels.

    It is for a spec that has no point in common with the store.
    """
    used = [{point.index[i] for point in stored} for i in range(len(axes))]
    nearest: dict[tuple[int | None, ...], Point] = {}
    for point in new:
        known = tuple(label if label in labels else None for label, labels in zip(point.index, used, strict=True))
        if known in nearest:
            continue  # its new labels alone tell it from a point that has passed
        nearest[known] = max(stored, key=lambda each, known=known: sum(map(operator.eq, each.index, known)))  # type: ignore[misc]
        differing = [axis for axis, i, j in zip(axes, nearest[known].index, point.index, strict=True) if i != j]
        swept = {key for axis in differing for key in axis.sets}
        fixed = (
            written.union(*(axis.sets for axis in axes if axis not in differing and not axis.cases)) - SELECTORS.keys()
        )
        own = {f"{key}.{SELECTORS[key]}" if key in SELECTORS else key for key in swept}

        def excused(key: str, swept: set[str] = swept, fixed: set[str] = fixed, own: set[str] = own) -> bool:
            # A label may bring other defaults to its section, but cannot change what the spec writes out.
            same_section = any(each.partition(".")[0] == key.partition(".")[0] for each in swept)
            return covers(own, key) or (same_section and not covers(fixed, key))

        if changes := differences(nearest[known].settings, point.settings, excused):
            raise refusal(changes)
