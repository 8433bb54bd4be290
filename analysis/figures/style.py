"""What every figure shares: colours that all readers can tell apart, and labels that stay text."""

import contextlib
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mppilab.analysis.output_files import Out, replacing, suffix_of
from mppilab.analysis.text.table_layout import label_text, note_parts
from mppilab.study.errors import InputError
from mppilab.study.text import one_line

# Okabe and Ito's palette, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOUR_MAP = "cividis"
MOST_PANELS = 12
PICTURES = ("png", "pdf", "svg")

_MOST_NOTES = 3
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", "-.", ":")
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    "svg.hashsalt": "mppilab",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def look(series: int) -> dict[str, Any]:
    """Series differ in marker or dashes too, so that colour is never the only sign."""
    return {
        "color": COLOURS[series % len(COLOURS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _DASHES[series % len(_DASHES)],
    }


def panels(
    count: int, size: tuple[float, float] = (4.4, 3.3), across: int = 3, **shared: Any
) -> tuple[Figure, list[Axes]]:
    if count > MOST_PANELS:
        raise InputError(f"that would take {count} panels, and {MOST_PANELS} fit. Choose fewer points with --where.")
    columns = 2 if count == 4 else min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 6), size[1] * rows + 0.6), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def described(labels: Mapping[str, Any], width: int = 44) -> str:
    """Words speak for themselves, and numbers need their axis's name."""
    parts = [label if isinstance(label, str) else f"{dim} = {label_text(label)}" for dim, label in labels.items()]
    return textwrap.fill(one_line(", ".join(parts)), width, max_lines=3, placeholder="…")


def with_units(name: str, units: str) -> str:
    return name.replace("_", " ") + ("" if units in ("1", "") else f" [{units.replace('^2', '²')}]")


def plain_log_ticks(axis: Axis) -> None:
    """Matplotlib's own are mathtext, which is off."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def add_title(figure: Figure, title: str, notes: Iterable[str]) -> None:
    """A figure travels without its table, so the table's notes go under its title."""
    parts = list(
        dict.fromkeys(part for note in notes for part in note_parts(note) if not part.startswith("resolution"))
    )
    listed = "; ".join(parts[:_MOST_NOTES] + ["and more in the table"] * (len(parts) > _MOST_NOTES))
    lines = (
        textwrap.wrap(one_line(f"At one point or more: {listed}."), int(12.5 * figure.get_figwidth())) if parts else []
    )
    figure.suptitle("\n".join([title, *lines]), fontsize=10)


def add_legend(figure: Figure, entries: Mapping[str, Any], columns: int = 4) -> None:
    if entries:
        widest = max(map(len, entries))
        fitting = max(int(figure.get_figwidth() * 12.5 // (widest + 7)), 1)
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=min(columns, fitting))


def save(figure: Figure, out: Out, allowed: Sequence[str] = PICTURES) -> None:
    suffix = suffix_of(out, allowed)
    with styled(), replacing(out) as path:
        figure.savefig(path, format=suffix)
