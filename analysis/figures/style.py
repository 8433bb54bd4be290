"""What every figure shares: colours that all readers can tell apart, and labels that stay text."""

import contextlib
import copy
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mppilab.analysis.output_files import Out, replacing, suffix_of
from mppilab.analysis.selection import label_counts
from mppilab.analysis.text.table_layout import label_in_words, note_parts
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError, MppilabWarning
from mppilab.study.labels import for_reading
from mppilab.study.store.reader import Store
from mppilab.study.text import one_line

# Okabe and Ito's palette, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOUR_MAP = "cividis"
MOST_PANELS = 12
NARROW_WIDTH = 4.2  # inches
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


_UNSAID_UNITS = re.compile(r"1?|(state|position|control|disturbance) unit(\^2)?")  # the store knows no better
_NARROW = ContextVar("narrow", default=False)
_IS_STYLED = ContextVar("is_styled", default=False)

is_narrow = _NARROW.get


class ShownFigure(Figure):
    """A Figure that a notebook shows as a picture. A plain one is shown only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        with styled():
            self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


@contextlib.contextmanager
def _setting(variable: ContextVar[bool]) -> Iterator[None]:
    token = variable.set(True)
    try:
        yield
    finally:
        variable.reset(token)


def narrow() -> contextlib.AbstractContextManager[None]:
    """Makes the figures that are drawn inside the block fit a phone's screen."""
    return _setting(_NARROW)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Applies our matplotlib settings inside the block, and warns once of all the glyphs that the font lacks.

    Matplotlib would warn of each one at each drawing.
    """
    if _IS_STYLED.get():
        yield
        return
    missing: dict[str, None] = {}
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings(), _setting(_IS_STYLED):
        show = warnings.showwarning

        def collect(message: Warning | str, *rest: Any, **more: Any) -> None:
            if glyph := re.match(r"Glyph (\d+) ", str(message)):
                missing[chr(int(glyph[1]))] = None
            else:
                show(message, *rest, **more)

        warnings.filterwarnings("always", r"Glyph \d+ ")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        warnings.showwarning = collect
        yield
    if missing:
        message = (
            f"the figure's font has no {one_line(''.join(missing))}, so a box stands for each. "
            "Name a font that has them as `font.family` in a matplotlibrc file."
        )
        warnings.warn(message, MppilabWarning, stacklevel=3)


def look(series: int) -> dict[str, Any]:
    """The colour, marker and dashes of a series, so that colour is never the only thing that tells two apart."""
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
    columns = 1 if is_narrow() else 2 if count == 4 else min(count, across)
    rows = math.ceil(count / columns)
    width = NARROW_WIDTH if is_narrow() else max(size[0] * columns, 6)
    figure = ShownFigure(figsize=(width, size[1] * rows + 0.6), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def for_readers(store: Store) -> Store:
    """The same store, with its study under short labels."""
    shown = copy.copy(store)
    shown.study = for_reading(store.study)
    return shown


def described(labels: Mapping[str, Any], width: int = 44) -> str:
    parts = [label_in_words(dim, label) for dim, label in labels.items()]
    return textwrap.fill(one_line(", ".join(parts)), width, max_lines=3, placeholder="…")


def point_names(study: Study, points: Sequence[Point], width: int = 44) -> list[str]:
    """A name for each point, from the labels that tell the points apart."""
    varied = [axis.dim for axis, count in zip(study.axes, label_counts(points), strict=True) if count > 1]
    return [described({dim: study.labels(point)[dim] for dim in varied}, width) for point in points]


def with_units(name: str, units: str) -> str:
    is_said = not _UNSAID_UNITS.fullmatch(units) and name != f"{units}s"
    return name.replace("_", " ") + (f" [{units.replace('^2', '²')}]" if is_said else "")


def plain_log_ticks(axis: Axis) -> None:
    """Labels a logarithmic axis with plain numbers. Matplotlib's own labels are mathtext, which is off."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def add_title(figure: Figure, title: str, notes: Iterable[str]) -> None:
    """Sets the title, with the table's notes under it, since a figure may be seen without its table."""
    parts = list(
        dict.fromkeys(part for note in notes for part in note_parts(note) if not part.startswith("resolution"))
    )
    listed = "; ".join([*parts[:_MOST_NOTES], "and more in the table"] if len(parts) > _MOST_NOTES else parts)
    set_title(figure, [title, f"At one point or more: {listed}."] if parts else [title])


def set_title(figure: Figure, sentences: Iterable[str]) -> Text:
    """Sets a title in which each sentence begins a line. The figure grows by the lines after the first."""
    unbroken = (one_line(each).replace(" = ", "\0=\0") for each in sentences)
    lines = [
        line.replace("\0", " ") for each in unbroken for line in textwrap.wrap(each, int(12.5 * figure.get_figwidth()))
    ]
    figure.set_figheight(figure.get_figheight() + 0.17 * (len(lines) - 1))
    return figure.suptitle("\n".join(lines), fontsize=10)


def add_legend(
    figure: Figure, entries: Mapping[str, Any], columns: int = 4, place: Any = "outside lower center"
) -> None:
    if entries:
        lengths = [max(map(len, name.splitlines() or [""])) + 7 for name in entries]

        def fits(count: int) -> bool:
            return sum(map(max, np.array_split(lengths, count))) <= 13.5 * figure.get_figwidth()

        fitting = max(filter(fits, range(1, min(columns, len(entries)) + 1)), default=1)
        fewest = math.ceil(len(entries) / math.ceil(len(entries) / fitting))  # that take no more rows
        figure.legend(list(entries.values()), list(entries), loc=place, ncols=fewest if fits(fewest) else fitting)


def save(figure: Figure, out: Out, allowed: Sequence[str] = PICTURES) -> None:
    suffix = suffix_of(out, allowed)
    with styled(), replacing(out) as path:
        figure.savefig(path, format=suffix)
