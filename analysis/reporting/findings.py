"""What a report says in words: the results, and the reasons to doubt them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mppilab.analysis.reporting.wording import (
    VERBS,
    Row,
    limits,
    listed,
    metric_words,
    numbers,
    sentence,
    setting,
    subject,
    value,
)
from mppilab.analysis.samples import PointData
from mppilab.analysis.text.rounding import p_text, with_interval
from mppilab.analysis.text.table_layout import axis_columns
from mppilab.study.description import Point, Study
from mppilab.study.kinds.registry import catalogue_of, kind_of
from mppilab.study.store.reader import Store
from mppilab.study.text import counted, some_of
from mppilab.study.trial_warnings import doubt_sentences

MOST_SENTENCES = 8
_MOST_NAMED = 4


def capped(sentences: list[str]) -> list[str]:
    rest = len(sentences) - MOST_SENTENCES
    more = f"{rest:,} more {'are' if rest > 1 else 'is'} in the tables."
    return [*sentences[:MOST_SENTENCES], more] if rest > 0 else sentences


def _level(frame: pd.DataFrame) -> str:
    return f"{100 * frame.attrs.get('confidence', 0.95):g}% interval"


def _result(study: Study, row: Row, name: str = "") -> str:
    """A row's estimate in words, such as "fixed crashes in 80% of trials"."""
    if row["metric"] in VERBS:
        share = f"{value(row)} of {'episodes' if study.has_episodes else 'trials'}"
        return f"{name or 'the controller'} {VERBS[row['metric']]} in {share}"
    return f"the {metric_words(row['metric'])} is {value(row)}" + (f" for {name}" if name else "")


def lone_result(study: Study, frame: pd.DataFrame) -> str:
    (row,) = frame.to_dict("records")
    if math.isnan(row["estimate"]):
        return f"No finished trial has a finite {metric_words(row['metric'])}."
    evidence = f"{_level(frame)} {limits(row)}, from {counted(row['n'], 'trial')}"
    return sentence(setting(study, row, axis_columns(frame)), f"{_result(study, row)} ({evidence})", row)


def extremes(frame: pd.DataFrame, metric: str) -> list[str]:
    """A sentence on the metric's lowest and highest points.

    The frame's intervals must hold for all its points at once, since the extremes are picked from them.
    """
    dims, words = [dim for dim in axis_columns(frame) if frame[dim].nunique() > 1], metric_words(metric)
    rows = frame[(frame["metric"] == metric) & frame["estimate"].notna()].sort_values("estimate").to_dict("records")
    if not rows:
        return [f"No finished trial has a finite {words}."]
    first, last = rows[0], rows[-1]
    if first["estimate"] == last["estimate"]:
        return [sentence("", f"the {words} is {value(first)} at every point that has one", *rows)]
    if not max(row["low"] for row in rows) > min(row["high"] for row in rows):
        overlap = f"once widened to allow for there being {len(rows):,}, the points' intervals all overlap"
        return [sentence("", f"no point stands out by its own {words}: {overlap}", first, last)]
    lowest, highest = (f"{value(row)} at {subject(row, dims)}" for row in (first, last))
    evidence = f"intervals {limits(first)} and {limits(last)}, widened to hold at every point at once"
    return [sentence("", f"the {words} runs from {lowest} to {highest} ({evidence})", first, last)]


def comparison(study: Study, difference: Row, own: Row, base: Row, frame: pd.DataFrame, verdict: str = "") -> str:
    """A sentence on one row of the `frame` of differences, with the estimates of its two sides."""
    along, is_rate = frame.attrs["along"], difference["metric"] in VERBS
    difference = difference | {"note": difference["note"].replace("baseline: ", f"for {subject(base, [along])}, ")}
    if difference["estimate"] < 0:  # the larger comes first, so that the difference has no sign
        own, base = base, own
        difference = difference | {
            "estimate": -difference["estimate"],
            "low": -difference["high"],
            "high": -difference["low"],
        }
    first, second = subject(own, [along]), subject(base, [along])
    if value(own) == value(base):
        rival = f", as does {second}" if is_rate else f", as for {second}"
    else:
        rival = f" and {second} in {value(base)}" if is_rate else f" and {value(base)} for {second}"
    both = _result(study, own, first) + rival
    (size, low, high), p_value = numbers(difference), p_text(difference["p_adjusted"])
    unit = " points" if is_rate else ""
    gap = f"a difference of {size}{unit.removesuffix('s') if size == '1' else unit}"
    if not frame.attrs["paired"]:
        gap += " between unpaired trials"
    elif not own["n"] == base["n"] == difference["n"]:  # each side's own figure may then point the other way
        order = f"higher for {first} than for" if difference["estimate"] else f"alike for {first} and"
        both = f"in the {difference['n']:,} trials that count for both, the {metric_words(own['metric'])} is"
        both += f" {order} {second}"
    p_value = p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"
    gap += f" ({_level(frame)} {low} to {high}, adjusted p {p_value})"
    if not difference["estimate"] and value(own) == value(base):
        gap = f"though they may differ by {low} to {high}{unit} ({_level(frame)})"
    elif difference["p_adjusted"] > 1 - frame.attrs["confidence"]:
        gap += ", which may be chance"
        if math.isfinite(difference["trials_needed"]):
            gap += f". About {difference['trials_needed']:,.0f} trials would settle it"
    others = [dim for dim in axis_columns(frame) if dim != along]
    return sentence(setting(study, own, others), f"{both}, {gap}. {verdict}".strip(), difference)


def best_of(rows: Sequence[Row], along: str) -> str:
    """A sentence on which row of one ranking is the best. The rows are in order, best first."""
    names = [subject(row, [along]) for row in rows if row["could_be_best"]]
    if len(names) == 1:
        return f"The {'better' if len(rows) == 2 else 'best'} is {names[0]}."
    if len(names) == len(rows):
        return f"These trials do not show which is {'better' if len(rows) == 2 else 'best'}."
    if len(names) > _MOST_NAMED:
        return f"Any of {len(names):,} could be the best."
    return f"The best is {listed(names, 'or')}; these trials do not show which." if names else ""


def crossovers(study: Study, frame: pd.DataFrame) -> list[str]:
    sentences = []
    for row in frame[(frame["metric"] == "crossover") & (frame["n"] > 0)].to_dict("records"):
        if math.isinf(row["estimate"]):
            crossover = with_interval(row["estimate"], row["low"], row["high"], row["censored_at"])
            found = f"does not end below the fixed controller's largest error (crossover {crossover})"
        else:
            found = f"stays below the fixed controller's largest error from step {value(row)}"
            found += f" ({_level(frame)} {limits(row)})"
        sentences.append(sentence(setting(study, row, axis_columns(frame)), f"the mean error {found}", row))
    return capped(sentences)


def diagnostics(store: Store, points: Sequence[Point]) -> list[str]:
    study, known = store.study, catalogue_of(store.study).bases
    flagged: dict[str, list[str]] = {}

    for point in points:
        data = PointData(store, point)

        def mean(name: str, data: PointData = data) -> float:
            values = data.sample(known[name]).values if name in known else np.zeros(0)
            return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else math.nan

        for finding, figure in kind_of(study).diagnose(point.settings, mean):
            flagged.setdefault(finding, []).append(f"{study.describe(point)} ({figure})")
    sentences = [f"{finding}: {some_of(places, _MOST_NAMED)}." for finding, places in flagged.items()]
    shown = replace(study, points=tuple(points))
    warned = (*doubt_sentences(shown, store.manifest.doubts), *kind_of(study).cautions(shown))
    return sentences + [each[0].upper() + each[1:] for each in warned]
