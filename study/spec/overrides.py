"""Changes to a spec from outside it: `--set` and `--trials`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mppilab.study.labels import spelled
from mppilab.study.spec.document import Document
from mppilab.study.spec.problems import Report
from mppilab.study.spec.source import as_text
from mppilab.study.spec.sweep import Assignment, assignments, canonical_key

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


def with_change(sweep: Any, base: list[Assignment], name: str, value: Any) -> Any:
    """Setting a key that the spec sweeps narrows its axis to that value."""
    if name == "sweep":
        return value
    swept = {canonical_key(key): key for key in sweep} if isinstance(sweep, dict) else {}
    if name.startswith("sweep."):
        key = name.removeprefix("sweep.")
        return {**(sweep if swept else {}), swept.get(canonical_key(key), key): value}
    if canonical_key(name) in swept:
        axis = sweep[swept[canonical_key(name)]]
        is_case = isinstance(axis, dict) and spelled(value) in axis
        return {**sweep, swept[canonical_key(name)]: {spelled(value): axis[spelled(value)]} if is_case else [value]}
    base += assignments(name, value, ("--set", name))
    return sweep
