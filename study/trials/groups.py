"""Which points run together."""

from collections.abc import Hashable, Iterable

from mppilab.study.description import Group, Settings
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.registry import kind_of


def sharing_groups(
    points: Iterable[tuple[int, Settings]], files: HeldFiles, programs: dict[Hashable, int] | None = None
) -> list[Group]:
    """Numbered points, in groups that one program runs on one draw of each trial's noise.

    Calls that are given the same `programs` number them alike.
    """
    programs = {} if programs is None else programs
    alike: dict[tuple[int, int], list[int]] = {}
    slots = 1
    for number, settings in points:
        key, slots = kind_of(settings).group_key(settings, files)
        alike.setdefault((programs.setdefault(key, len(programs)), settings.seed), []).append(number)
    return [
        Group(program, tuple(numbers[i : i + slots]))
        for (program, _), numbers in alike.items()
        for i in range(0, len(numbers), slots)
    ]
