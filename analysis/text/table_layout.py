"""A tidy frame arranged for reading: rounded cells under headings, with captions. No format yet."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mppilab.analysis.text.rounding import p_text, plain_number, with_interval
from mppilab.study.labels import spelled
from mppilab.study.text import counted


@dataclass
class Sheet:
    header: list[str]
    rows: list[list[str]]
    keys: int  # leading columns that name a row, and are repeated if the sheet is split
    captions: list[str] = field(default_factory=list)
    numeric: bool = True  # whether the other columns align right
    title: str = ""
    # Set where a row's numbers mean little apart: the key column that stays beside them, however wide the sheet.
    subject: int | None = None
    seam: int | None = None  # the column at which such a sheet parts in two, if nothing else makes it fit


def label_text(value: Any) -> str:
    return spelled(value.item() if hasattr(value, "item") else value)


def label_in_words(dim: str, label: Any) -> str:
    """A label as it reads in a sentence. A word stands alone, and a number or a list gets its axis's name."""
    text = label_text(label)
    speaks = isinstance(label, str) and not re.fullmatch(r"[\[{].*|null|true|false|[-+.\de]*\d", text)
    return text if speaks or not dim else f"{dim} = {text}"


def axis_columns(frame: pd.DataFrame) -> list[str]:
    return list(frame.columns[: list(frame.columns).index("metric")])


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the short form of each label that has one."""
    shown = {dim: short for dim, short in frame.attrs.get("shown", {}).items() if dim in frame}
    frame = frame.replace(shown) if shown else frame
    if "baseline" in frame.attrs and (short := shown.get(frame.attrs["along"])):
        frame.attrs["baseline"] = short.get(frame.attrs["baseline"], frame.attrs["baseline"])
    return frame


def note_parts(note: str) -> list[str]:
    return list(dict.fromkeys(part for part in note.replace("; may cover", ", so it may cover").split("; ") if part))


class _Footnotes:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def mark(self, note: str) -> str:
        marks = sorted(self.numbers.setdefault(part, len(self.numbers) + 1) for part in note_parts(note))
        return f" ({','.join(map(str, marks))})" if marks else ""

    def lines(self) -> list[str]:
        return [f"({number}) {note}" for note, number in self.numbers.items()]


def _methods(frame: pd.DataFrame) -> str:
    groups = frame.groupby("method", sort=False)["metric"].unique()
    listed = ". ".join(f"{method}: {', '.join(metrics)}" for method, metrics in groups.items())
    pooled = f" Pooled over {', '.join(frame.attrs['pooled'])}." if frame.attrs.get("pooled") else ""
    shared = (
        " The pooled points of a trial share its noise, so n counts them once."
        if frame.attrs.get("clustered", False)
        else ""
    )
    brackets = f"{100 * frame.attrs.get('confidence', 0.95):g}% intervals"
    if "bound_confidence" in frame.attrs:
        brackets = f"a lower and an upper bound, each one-sided at {100 * frame.attrs['bound_confidence']:.6g}%"
    stopping = f" {frame.attrs['stopping']}" if "stopping" in frame.attrs else ""
    return f"Brackets hold {brackets}. {listed}.{pooled}{shared}{stopping}"


def _estimates(frame: pd.DataFrame) -> Sheet:
    axes, metrics, footnotes = axis_columns(frame), list(frame["metric"].unique()), _Footnotes()
    points: dict[tuple[str, ...], dict[str, dict[Any, Any]]] = {}
    for row in frame.to_dict("records"):
        points.setdefault(tuple(label_text(row[axis]) for axis in axes), {})[row["metric"]] = row
    rows = []
    for labels, found in points.items():
        most, cells = max(row["n"] for row in found.values()), []
        for row in (found.get(metric) for metric in metrics):
            if row is None:
                cells.append("")
                continue
            text = with_interval(row["estimate"], row["low"], row["high"], row["censored_at"])
            cells.append(text + (f" n={row['n']}" if row["n"] != most else "") + footnotes.mark(row["note"]))
        rows.append([*labels, str(most), *cells])
    return Sheet([*axes, "n", *metrics], rows, len(axes) + 1, [_methods(frame), *footnotes.lines()])


def _subject(axes: list[str], along: str | None) -> int:
    return axes.index(along) if along in axes else len(axes) - 1


def _differences(frame: pd.DataFrame) -> list[Sheet]:
    axes, footnotes, sheets = axis_columns(frame), _Footnotes(), []
    adjusted, correction = "Holm p", "Holm's correction is within each metric."
    if family := frame.attrs.get("simultaneous"):
        adjusted = "adjusted p"
        correction = f"Within each metric, intervals and adjusted p allow for {counted(family, 'comparison')}."
    for metric, part in frame.groupby("metric", sort=False):
        verdict = ["verdict"] if "verdict" in part and part["verdict"].any() else []
        needs = ["needs"] if part["trials_needed"].notna().any() else []
        rows = [
            [
                *(label_text(row[axis]) for axis in axes),
                str(row["n"]),
                with_interval(row["estimate"], row["low"], row["high"]) + footnotes.mark(row["note"]),
                *(row[name] for name in verdict),
                p_text(row["p_value"]),
                p_text(row["p_adjusted"]),
                *("" if math.isnan(row["trials_needed"]) else f"{row['trials_needed']:.0f}" for _ in needs),
            ]
            for row in part.to_dict("records")
        ]
        header = [*axes, "n", str(metric), *verdict, "p", adjusted, *needs]
        subject, seam = _subject(axes, frame.attrs.get("along")), len(axes) + 2 + len(verdict)
        sheets.append(Sheet(header, rows, len(axes) + 1, subject=subject, seam=seam))
    against = f"{frame.attrs.get('along', 'the axis')} = {label_text(frame.attrs.get('baseline', 'its baseline'))}"
    pairing = "paired by trial" if frame.attrs.get("paired", True) else "unpaired; n is the smaller side's"
    sheets[-1].captions = [
        f"Each row minus {against}, {pairing}. {correction}"
        + (
            " Where a row is inconclusive, it needs about that many trials to settle a difference of that size."
            if frame["trials_needed"].notna().any()
            else ""
        ),
        *(
            f"Equivalent means within ±{frame.attrs['margin']:g}, in each metric's own units."
            for name in frame.columns
            if name == "verdict" and "margin" in frame.attrs
        ),
        _methods(frame),
        *footnotes.lines(),
    ]
    return sheets


def _ranking(frame: pd.DataFrame) -> Sheet:
    axes, footnotes, about = axis_columns(frame), _Footnotes(), frame.attrs
    others = [axis for axis in axes if axis.removesuffix(" (axis)") not in about.get("along", axes)]
    contenders = Counter(tuple(row[others]) for _, row in frame[frame["could_be_best"]].iterrows())
    rows = [
        [
            *(label_text(row[axis]) for axis in axes),
            str(row["n"]),
            with_interval(row["estimate"], row["low"], row["high"]) + footnotes.mark(row["note"]),
            with_interval(row["gap"], row["gap_low"], row["gap_high"]),
            ("yes" if contenders[tuple(row[axis] for axis in others)] == 1 else "maybe")
            if row["could_be_best"]
            else "no",
        ]
        for row in frame.to_dict("records")
    ]
    order = {"min": ", lowest first", "max": ", highest first"}.get(about.get("direction", ""), "")
    caption = (
        f"Ranked along {', '.join(about.get('along', ['an axis']))}{order}. The gap is how much worse than the best a "
        f"row is. Within a ranking the gaps' intervals hold all at once ({about.get('gap_method') or 'paired'}), "
        "and the true best is the row marked yes, or among those marked maybe."
    )
    header = [*axes, "n", ", ".join(frame["metric"].unique()), "gap", "best"]
    captions = [caption, _methods(frame), *footnotes.lines()]
    subject = _subject(axes, about.get("along", [None])[-1])
    return Sheet(header, rows, len(axes) + 1, captions, subject=subject, seam=len(axes) + 2)


def _requirements(frame: pd.DataFrame) -> list[Sheet]:
    axes, footnotes, sheets = axis_columns(frame), _Footnotes(), []
    for requirement, part in frame.groupby("requirement", sort=False):
        needs = ["needs"] if part["trials_needed"].notna().any() else []
        rows = [
            [
                *(label_text(row[axis]) for axis in axes),
                str(row["n"]),
                with_interval(row["estimate"], row["low"], row["high"], row["censored_at"])
                + footnotes.mark(row["note"]),
                row["verdict"],
                *("" if math.isnan(row["trials_needed"]) else f"{row['trials_needed']:.0f}" for _ in needs),
            ]
            for row in part.to_dict("records")
        ]
        header = [*axes, "n", str(requirement), "verdict", *needs]
        sheets.append(Sheet(header, rows, len(axes) + 1, subject=len(axes) - 1 if axes else None))
    sheets[-1].captions = [_methods(frame), *footnotes.lines()]
    if frame["trials_needed"].notna().any():
        sheets[-1].captions.insert(0, "An undecided row needs about that many trials in all, if they go on alike.")
    return sheets


def _timings(frame: pd.DataFrame) -> Sheet:
    sheet, unit = _estimates(frame), "step" if frame.attrs.get("has_steps", True) else "trial"
    sheet.header += [f"µs a {unit}", "99%", "slowest"]
    for cells, row in zip(sheet.rows, frame.to_dict("records"), strict=True):
        cells.append(with_interval(*(1e6 * row[name] for name in ("step_seconds", "step_low", "step_high"))))
        cells += [plain_number(float(f"{1e6 * row[name]:.3g}")) for name in ("step_q99", "step_max")]
    mean = "A step's time is the mean over whole episodes, with the 10th and 90th percentiles of the episodes' own "
    mean += "means."
    sheet.captions.insert(
        1,
        (mean if unit == "step" else "A trial's time is the mean, with the 10th and 90th percentiles.")
        + f" The 99th percentile and the slowest, also in µs, are of at least {frame['steps_timed'].min():,} {unit}s, "
        f"on one core of {frame.attrs.get('hardware', 'this machine')}.",
    )
    return sheet


def _shares(frame: pd.DataFrame) -> Sheet:
    axes, notes = axis_columns(frame), _Footnotes()
    rows = [
        [
            *(label_text(row[axis]) for axis in axes),
            row["draw"],
            f"{row['n']:,}",
            ("n/a" if math.isnan(row["share"]) else "{share:.3f} [{low:.3f}, {high:.3f}]".format(**row))
            + notes.mark(row["note"]),
            p_text(row["p_adjusted"]),
        ]
        for row in frame.to_dict("records")
    ]
    method = (
        f"A share is the part of the variance that a draw explains alone, with a {100 * frame.attrs['confidence']:g}% "
        "interval. The rest comes from draws acting together, from draws too large to store, and from other noise. The "
        "p-values are corrected for all rows. A rule is found on half of the trials and measured on the others."
    )
    captions = [*frame.attrs["findings"], *notes.lines(), method]
    return Sheet([*axes, "draw", "n", "share", "p adjusted"], rows, len(axes) + 1, captions)


def _plain(frame: pd.DataFrame) -> Sheet:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else plain_number(value)
        return label_text(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    return Sheet(list(map(str, frame.columns)), rows, len(frame.columns), numeric=False)


def _certificates(frame: pd.DataFrame) -> list[Sheet]:
    axes = list(frame.columns[: list(frame.columns).index("quantity")])
    sheets = []
    for labels, part in frame.groupby(axes, sort=False) if axes else [((), frame)]:
        sheets.append(_plain(part.drop(columns=axes)))
        sheets[-1].title = ", ".join(f"{axis}={label_text(label)}" for axis, label in zip(axes, labels, strict=True))
    return sheets


def sheets_of(frame: pd.DataFrame) -> list[Sheet]:
    frame = readable(frame)
    if "findings" in frame.attrs and {"draw", "share"} <= set(frame.columns):
        return [_shares(frame)]
    if "p_adjusted" in frame:
        return _differences(frame)
    if {"metric", "censored_at"} <= set(frame.columns):
        results = set(frame.columns) - set(axis_columns(frame))
        if "requirement" in results:
            return _requirements(frame)
        return [
            (_ranking if "could_be_best" in results else _timings if "step_seconds" in results else _estimates)(frame)
        ]
    if "verdict" in frame and "quantity" in frame:
        return _certificates(frame)
    return [_plain(frame)]
