"""Changes to a spec from outside it: `--set` and `--trials`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mppilab.study.errors import suggestion
from mppilab.study.keys.problems import Report
from mppilab.study.labels import spelled
from mppilab.study.spec.document import Document
from mppilab.study.spec.source import as_text
from mppilab.study.spec.sweep import Assignment, WrittenAxis, assignments, canonical_key, keys_set

Overrides = Mapping[str, Any] | Sequence[str]


def read_changes(overrides: Overrides, trials: int | None, document: Document) -> list[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        overrides = [f"{name}={as_text(value)}" for name, value in overrides.items()]
    changes = []
    for override in [*overrides, *([] if trials is None else [f"trials={trials}"])]:
        name, equals, text = (part.strip() for part in override.partition("="))
        if name and equals:
            changes.append((name, Document(Report("--set")).strictly(text, name)))
        else:
            document.report.add(0, (), f"--set takes KEY=VALUE, as in controller.rollouts=256, not {override!r}.")
    return changes


def with_axes_set(sweep: Any, changes: list[tuple[str, Any]]) -> Any:
    """The sweep as written, after each change to `sweep` or `sweep.KEY`."""
    for name, value in changes:
        if name == "sweep":
            sweep = value
        elif name.startswith("sweep."):
            written, key = sweep if isinstance(sweep, dict) else {}, name.removeprefix("sweep.")
            sweep = {
                **written,
                next((each for each in written if canonical_key(each) == canonical_key(key)), key): value,
            }
    return sweep


def narrow_axes(axes: list[WrittenAxis], changes: list[tuple[str, Any]], document: Document) -> list[Assignment]:
    """Narrows each axis whose key is set to that value, and returns the other changes."""
    others = []
    for name, value in changes:
        if name.partition(".")[0] == "sweep":
            continue
        if axis := next((axis for axis in axes if axis.cases and axis.key == name), None):
            if (label := spelled(value)) not in axis.values:
                document.report.add(
                    0, (), f"--set {name}: there is no case {label!r}. {suggestion(label, axis.values)}"
                )
                continue
            kept = axis.values.index(label)
            axis.values, axis.choices, axis.written = [label], [axis.choices[kept]], [axis.written[kept]]
            continue
        for change in assignments(name, value, ("--set", name)):
            axis = next((axis for axis in axes if change.key in keys_set(axis)), None)
            if axis is None:
                others.append(change)
            elif axis.key == canonical_key(".".join(change.key)):
                axis.values, axis.choices, axis.written = [change.value], [[change]], [change.written]
            else:
                message = (
                    f"the axis {axis.key} sets it too. Change it there, or choose a case with --set {axis.key}=LABEL."
                )
                document.report.add(0, change.key, message)
    return others
