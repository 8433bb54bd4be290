"""What a report says in words: the results, and the reasons to doubt them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mppilab.analysis.samples import PointData, quantities
from mppilab.analysis.text.rounding import p_text, plain_number, with_interval
from mppilab.analysis.text.table_layout import axis_columns, label_text, note_parts
from mppilab.study.description import Point
from mppilab.study.doubts import doubt_sentences
from mppilab.study.store.reader import Store
from mppilab.study.trials.paper_conditions import failed_conditions

_MOST_SENTENCES = 8
_COLLAPSED_SHARE = 0.05  # of the rollouts
_UNIFORM_SHARE = 0.9
_SATURATED_SHARE = 0.2


def _where(row: dict[Any, Any], dims: Sequence[str]) -> str:
    return ", ".join(f"{dim} = {label_text(row[dim])}" for dim in dims)


def _value(row: dict[Any, Any]) -> str:
    return with_interval(row["estimate"], row["low"], row["high"], row.get("censored_at", math.nan))


def _capped(sentences: list[str]) -> list[str]:
    rest = len(sentences) - _MOST_SENTENCES
    return sentences[:_MOST_SENTENCES] + [f"{rest:,} more are in the tables."] * (rest > 0)


def _ending(*rows: dict[Any, Any]) -> str:
    """A sentence may be quoted alone, so it carries its rows' notes."""
    parts = note_parts("; ".join(row["note"] for row in rows))
    return f" (note: {'; '.join(parts)})." if parts else "."


def extremes(frame: pd.DataFrame, metric: str) -> list[str]:
    """The frame's intervals must hold for all its points at once, since the extremes are picked from them."""
    dims, words = axis_columns(frame), metric.replace("_", " ")
    rows = frame[(frame["metric"] == metric) & frame["estimate"].notna()].sort_values("estimate").to_dict("records")
    if not rows:
        return [f"No finished trial has a finite {words}."]
    first, last = rows[0], rows[-1]
    if len(rows) == 1:
        return [f"The {words} is {_value(first)}, from {first['n']:,} trials{_ending(first)}"]
    if first["estimate"] == last["estimate"]:
        value = plain_number(first["estimate"], first["censored_at"])
        return [f"The {words} is estimated at {value} at every point{_ending(*rows)}"]
    if not max(row["low"] for row in rows) > min(row["high"] for row in rows):
        return [
            f"No point stands out by its own {words}: once widened to allow for there being {len(rows):,}, "
            f"the points' intervals all overlap{_ending(first, last)}"
        ]
    lowest, highest = (f"{_value(row)} at {_where(row, dims)}" for row in (first, last))
    return [
        f"The {words} runs from {lowest} to {highest}, with intervals widened to hold at every point "
        f"at once{_ending(first, last)}"
    ]


def comparisons(frame: pd.DataFrame, metric: str) -> list[str]:
    along, baseline = frame.attrs["along"], label_text(frame.attrs["baseline"])
    others, words, sentences = ([dim for dim in axis_columns(frame) if dim != along], metric.replace("_", " "), [])
    for row in frame[(frame["metric"] == metric) & frame["p_adjusted"].notna()].to_dict("records"):
        opening = f"With {_where(row, others)}, the" if others else "The"
        subject = f"{opening} {words} of {_where(row, [along])}"
        p_value = p_text(row["p_adjusted"])
        evidence = f"a difference of {_value(row)}, adjusted p {'' if p_value.startswith('<') else '= '}{p_value}"
        evidence += _ending(row)
        if row["p_adjusted"] <= 1 - frame.attrs["confidence"]:
            verdict = "is higher than" if row["estimate"] > 0 else "is lower than"
        else:
            verdict = "cannot be told from"
            if math.isfinite(row["trials_needed"]):
                evidence += f" About {row['trials_needed']:,.0f} trials would settle a difference of that size."
        sentences.append(f"{subject} {verdict} that of {baseline}: {evidence}")
    return _capped(sentences)


def crossovers(frame: pd.DataFrame) -> list[str]:
    sentences = []
    for row in frame[(frame["metric"] == "crossover") & (frame["n"] > 0)].to_dict("records"):
        where = _where(row, axis_columns(frame))
        subject = f"{f'With {where}, the' if where else 'The'} mean error"
        if math.isinf(row["estimate"]):
            sentences.append(
                f"{subject} does not end below the fixed controller's largest error "
                f"(crossover {_value(row)}){_ending(row)}"
            )
        else:
            sentences.append(
                f"{subject} stays below the fixed controller's largest error from step {_value(row)}{_ending(row)}"
            )
    return _capped(sentences)


def diagnostics(store: Store, points: Sequence[Point]) -> list[str]:
    study, known = store.study, quantities(store.study)
    flagged: dict[str, list[str]] = {}

    def flag(finding: str, point: Point, figure: str) -> None:
        flagged.setdefault(finding, []).append(f"{study.describe(point)} ({figure})")

    for point in points:
        data = PointData(store, point)

        def mean(name: str, data: PointData = data) -> float:
            values = data.sample(known[name]).values if name in known else np.zeros(0)
            return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else math.nan

        rollouts = point.settings["controller"].get("rollouts", math.nan)
        if mean("diverged_rate") > 0:
            flag(
                "Trials diverged. They are kept, and cost as much as a collision", point, f"{mean('diverged_rate'):.2%}"
            )
        if mean("nonfinite_rollouts") > 0:
            flag(
                "Rollouts had a non-finite cost and got no weight",
                point,
                f"{mean('nonfinite_rollouts'):.3g} an episode",
            )
        if mean("effective_samples") < _COLLAPSED_SHARE * rollouts:
            finding = (
                "The weights collapse onto a few rollouts, as they do at the paper's settings, so MPPI follows "
                "little more than its best sample. A higher temperature spreads them"
            )
            flag(finding, point, f"{mean('effective_samples'):.1f} of {rollouts} effective")
        if rollouts > 1 and mean("effective_samples") > _UNIFORM_SHARE * rollouts:
            finding = (
                "The weights are nearly uniform, so the plan is an average of noise that the cost hardly steers. "
                "A lower temperature or a wider sampler sharpens them"
            )
            flag(finding, point, f"{mean('effective_samples'):.1f} of {rollouts} effective")
        if mean("saturation") > _SATURATED_SHARE:
            flag("Controls are often at their limits", point, f"{mean('saturation'):.0%}")
    sentences = [
        f"{finding}: {'; '.join(places[:4])}{f'; and {len(places) - 4:,} more points' * (len(places) > 4)}."
        for finding, places in flagged.items()
    ]
    shown = replace(study, points=tuple(points))
    warned = (*doubt_sentences(shown, store.manifest.doubts), *failed_conditions(shown))
    return sentences + [each[0].upper() + each[1:] for each in warned]
