"""Points, metrics and numbers as a person would put them in a sentence."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mppilab.analysis.text.rounding import plain_number, rounded
from mppilab.analysis.text.table_layout import label_in_words, label_text, note_parts
from mppilab.study.description import Study

Row = dict[Any, Any]

VERBS = {
    "goal_rate": "reaches the goal",
    "collision_rate": "crashes",
    "timeout_rate": "times out",
    "diverged_rate": "diverges",
}

_NOUNS = {"steps": "number of steps", "seconds": "time in seconds", "min_clearance": "least clearance"}
_GIVEN = {"goal": "arrive", "reached": "arrive", "collision": "crash", "timeout": "time out", "diverged": "diverge"}


def listed(words: Sequence[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def sentence(opening: str, rest: str, *rows: Row) -> str:
    """Joins an opening and the rest into a sentence, followed by its rows' notes, since it may be quoted alone.

    A label that begins it keeps its case.
    """
    text = (
        f"{opening[0].upper()}{opening[1:]}, {rest}"
        if opening
        else re.sub("^(the|no|in) ", lambda m: m[0].title(), rest)
    )
    parts = note_parts("; ".join(row["note"] for row in rows))
    return f"{text.removesuffix('.')}." + (f" Note: {'; '.join(parts)}." if parts else "")


def _spoken(label: Any) -> Any:
    """Rounds a long number to five digits. A range in a sweep gives labels of twelve."""
    return float(f"{label:.5g}") if isinstance(label, float) and len(label_text(label)) > 12 else label


def subject(row: Row, dims: Sequence[str]) -> str:
    return ", ".join(label_in_words(dim, _spoken(row[dim])) for dim in dims)


def setting(study: Study, row: Row, dims: Sequence[str]) -> str:
    """A row's labels in words, such as "on the uav with delay = 2"."""
    systems = [axis.dim for axis in study.axes if axis.dim in dims and axis.key in ("environment", "environment.base")]
    others = [f"{dim} = {label_text(_spoken(row[dim]))}" for dim in dims if dim not in systems]
    return " ".join([*(f"on the {row[dim]}" for dim in systems), *([f"with {listed(others)}"] if others else [])])


def metric_words(name: str) -> str:
    if given := re.fullmatch(rf"(.+)_if_({'|'.join(_GIVEN)})", name):
        return f"{metric_words(given[1])} of trials that {_GIVEN[given[2]]}"
    if spread := re.fullmatch(r"(.+)_(std|median)", name):
        return f"{'median' if spread[2] == 'median' else 'standard deviation of the'} {metric_words(spread[1])}"
    return _NOUNS.get(name, name.replace("_", " "))


def numbers(row: Row) -> list[str]:
    """The estimate and its limits as text. A rate is in percent, without the % sign."""
    values = row["estimate"], row["low"], row["high"]
    if row["metric"] not in VERBS or not all(map(math.isfinite, values)):
        return [
            text.replace("-", "−", text.startswith("-")) for text in rounded(*values, row.get("censored_at", math.nan))
        ]
    decimals = max(-math.floor(math.log10(max(50 * (row["high"] - row["low"]), 1e-4))), 0)

    def percent(share: float) -> str:
        """The share in percent, with enough digits that it reads 0 or 100 only if it is."""
        exact = (
            each for each in range(decimals, 7) if (abs(round(100 * share, each)) in (0, 100)) == (abs(share) in (0, 1))
        )
        return plain_number(100 * share, decimals=next(exact, decimals)).replace("-", "−")

    return list(map(percent, values))


def value(row: Row) -> str:
    return numbers(row)[0] + ("%" if row["metric"] in VERBS else "")


def limits(row: Row) -> str:
    return " to ".join(text + ("%" if row["metric"] in VERBS else "") for text in numbers(row)[1:])
