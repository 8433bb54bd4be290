"""Which group and which trial each run belongs to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from mppilab.study.description import Axis, Label
from mppilab.study.errors import InputError, warn
from mppilab.study.importing.columns import labels_of
from mppilab.study.importing.sheet import Column, Sheet
from mppilab.study.kinds.plain.results import RESERVED_NAMES
from mppilab.study.labels import spelled
from mppilab.study.text import counted, some_of

Index = tuple[int, ...]

_MOST_NAMED = 5


@dataclass
class Groups:
    axes: tuple[Axis, ...]
    rows: dict[Index, dict[int, int]]  # for each group, the file's row of each trial
    trial_names: list[str]  # each trial as the file names it; empty if the runs are unpaired
    lacking: dict[Index, list[int]]  # for each group, the trials that it lacks and the groups paired with it have

    def describe(self, index: Index) -> str:
        named = (f"{axis.dim}={axis.labels[i]}" for axis, i in zip(self.axes, index, strict=True))
        return ", ".join(named) or "the file"


def _warn_of_spellings(column: Column, labels: Sequence[Label]) -> None:
    """Warns of labels that look alike. PID and pid may be meant as one label, and the versions 1.1 and 1.10 as two."""
    alike = defaultdict(list)
    for cell, label in dict(zip(column.cells, labels, strict=True)).items():
        alike[re.sub(r"[\s_]|\.$", "", spelled(label)).casefold()].append((cell, label))
    for (first, one), (second, other), *_ in (each for each in alike.values() if len(each) > 1):
        reading = "one label" if one == other else "two labels"
        warn([f"{column.name} has {first!r} and {second!r}, which count as {reading}. If that is wrong, rename one."])


def _axis(column: Column, labels: Sequence[Label]) -> Axis:
    """The axis for a column of labels.

    Numbers are sorted. Words stay in the file's order, so that its first is the report's baseline.
    """
    distinct = tuple(dict.fromkeys(labels))
    name = re.sub(r"\W+", "_", column.name).strip("_")[:80] or "group"
    name += "_axis" if name in RESERVED_NAMES else ""
    _warn_of_spellings(column, labels)
    return Axis(name, name, distinct if isinstance(distinct[0], str) else tuple(sorted(distinct)), (), cases=True)


def _repeated(sheet: Sheet, trial: Column, group: str, first: int, second: int) -> InputError:
    def is_label(column: Column) -> bool:
        cells = column.cells
        return all(isinstance(cell, str) for cell in cells) and 2 * len(set(cells)) <= len(cells)

    differing = [each.name for each in sheet.columns if is_label(each) and each.cells[first] != each.cells[second]]
    fix = f"If {' or '.join(differing[:3])} tells them apart, add it as an --axis. Else d" if differing else "D"
    return InputError(
        f"{sheet.name}: {group} has {trial.name} {trial.cells[second]} twice, in {sheet.place(first)} and "
        f"{sheet.place(second)}. {fix}elete one, or give it a {trial.name} of its own."
    )


def _lacking(rows: dict[Index, dict[int, int]]) -> dict[Index, list[int]]:
    """For each group, the trials that it lacks and the groups paired with it have.

    Groups that share no trial are not paired, as where each track has seeds of its own.
    """
    sets = {frozenset(trials) for trials in rows.values()}
    gaps = {own: sorted(frozenset().union(*(other for other in sets if other & own)) - own) for own in sets}
    return {index: gaps[frozenset(trials)] for index, trials in rows.items()}


def _check_pairs(sheet: Sheet, trial: Column, groups: Groups) -> None:
    if len(groups.rows) > 1 and len(groups.trial_names) == len(sheet.lines):
        raise InputError(
            f"no two runs of {sheet.name} have the same {trial.name}, so it pairs nothing. Name the column that tells "
            "which runs met the same conditions, or leave out --trial to compare the groups unpaired."
        )
    places = []
    for index, gaps in groups.lacking.items():
        names = some_of([groups.trial_names[i] for i in gaps], _MOST_NAMED, ", ")
        places += [f"{groups.describe(index)} lacks {trial.name} {names}"] if gaps else []
    if missing := sum(map(len, groups.lacking.values())):
        warn(
            [
                f"{sheet.name} lacks {counted(missing, 'run')}: {some_of(places, _MOST_NAMED)}. A comparison uses the "
                "trials that both sides have. If those runs failed, add their rows, or the rates flatter them."
            ]
        )


def groups_of(sheet: Sheet, axis_columns: Sequence[Column], trial: Column | None) -> Groups:
    labels = [labels_of(sheet, column) for column in axis_columns]
    axes = tuple(map(_axis, axis_columns, labels))
    positions = [{label: i for i, label in enumerate(axis.labels)} for axis in axes]
    names = labels_of(sheet, trial) if trial else []
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    groups = Groups(axes, defaultdict(dict), [spelled(name) for name in numbers], {})
    for row in range(len(sheet.lines)):
        index = tuple(position[each[row]] for position, each in zip(positions, labels, strict=True))
        number = numbers[names[row]] if trial else len(groups.rows[index])
        if trial and number in groups.rows[index]:
            raise _repeated(sheet, trial, groups.describe(index), groups.rows[index][number], row)
        groups.rows[index][number] = row
    if trial:
        groups.lacking = _lacking(groups.rows)
        _check_pairs(sheet, trial, groups)
    return groups
